"""lkis-stream confirm"""

from lkis_stream.cli.support.flags import BootstrapServers, IncidentIds, ServeConfigFile


def confirm(ids: IncidentIds, bootstrap_servers: BootstrapServers = None, config: ServeConfigFile = None) -> None:
    """An incident was a real fault: its like on that stream keeps alarming, however often it comes."""
    from lkis_stream.cli.support.orders import answer_incidents

    answer_incidents("confirm", ids, "Its like never becomes a habit or a new normal.", config, bootstrap_servers)
