"""lkis-stream dismiss"""

from lkis_stream.cli.support.flags import BootstrapServers, IncidentIds, ServeConfigFile


def dismiss(ids: IncidentIds, bootstrap_servers: BootstrapServers = None, config: ServeConfigFile = None) -> None:
    """An incident was no fault: end it, and keep its like on that stream quiet."""
    from lkis_stream.cli.support.orders import answer_incidents

    effect = "Its like stays quiet, and a clearly worse or different fault still alarms."
    answer_incidents("dismiss", ids, effect, config, bootstrap_servers)
