"""Writes the dashboards' JSON. From the repository's root: python -m deploy.grafana.build"""

from pathlib import Path

from grafana_foundation_sdk.builders import dashboard
from grafana_foundation_sdk.cog.encoder import JSONEncoder

from deploy.grafana.panels import (
    bars,
    board,
    choice,
    figure,
    graph,
    marks,
    opens_stream,
    score_graph,
    state_names,
    steps,
    style,
    timeline,
)

FOLDER = Path(__file__).parent / "dashboards"
STATES = state_names(
    [("normal", "green"), ("model no longer fits", "yellow"), ("silent", "purple"), ("anomaly", "red")]
)


# The most urgent of STATES. A rise in the timestamp shows an incident that no scrape caught open.
STATE = (
    "max by (stream) (3 * lkis_stream_alarm > 0"
    " or 3 * sgn(delta(lkis_stream_last_alarm_timestamp_seconds[$__rate_interval]) > 0)"
    " or 2 * lkis_stream_silent > 0 or lkis_stream_drift)"
)
# A name may hold any character, and of Grafana's formats only this one is safe inside a query.
THIS_STREAM = 'stream_encoded="${stream:percentencode}"'
THIS_CHANNEL = 'channel_encoded="${channel:percentencode}"'


def this(series: str, window: str = "$__rate_interval") -> str:
    """Those of the series that belong to the stream in the menu."""
    return f"({series}) and on (stream) last_over_time(lkis_channel_info{{{THIS_STREAM}}}[{window}])"


def fleet() -> dashboard.Dashboard:
    def count(title: str, about: str, state: str, colour: str) -> object:
        return figure(title, about, f'sum(lkis_streams{{state="{state}"}})').thresholds(steps("text", {1: colour}))

    peaks = "max by (stream) (max_over_time(lkis_stream_score[$__rate_interval]))"
    highest = "topk(10, max by (stream) (max_over_time(lkis_stream_score[$__range] @ end())))"
    now = "sort_desc(topk(10, max by (stream) (lkis_stream_score)))"
    incidents = {"{{cause}}": "sum by (cause) (increase(lkis_incidents_total[5m]))"}
    learning = "sort_desc(topk(10, max by (stream) (lkis_stream_learning_seconds_left)))"
    mutes = "max by (pattern) (lkis_mute_end_timestamp_seconds) - time()"
    panels = [
        count("In alarm", "Streams with an open anomaly incident.", "alarm", "red"),
        count("Silent", "Streams that have stopped sending.", "silent", "purple"),
        count("Need retraining", "Streams that their model no longer fits.", "drift", "yellow"),
        count("Warming up", "Streams that cannot be scored yet.", "warming", "blue"),
        count("Normal", "Streams that behave as in the history.", "normal", "green"),
        figure("Not shown", "Streams past metrics.max_streams: scored, but not charted.", "sum(lkis_streams_hidden)"),
        timeline("Streams in trouble", "Click a bar to open its stream.", {"{{stream}}": f"{STATE} > 0"}, STATES, 8)
        .no_value("None")
        .data_links(opens_stream()),
        bars("Highest scores now", "Click a bar to open its stream.", "{{stream}}", now, "short", 8)
        .thresholds(steps("green", {0.8: "yellow", 1: "red"}))
        .max(2)
        .data_links(opens_stream()),
        score_graph("The ten highest scores", {"{{stream}}": f"{peaks} and {highest}"}, 16).data_links(opens_stream()),
        graph("Incidents opened", "In the five minutes up to each point, on all streams.", incidents),
        graph("Streams by state", "All streams.", {"{{state}}": "sum by (state) (lkis_streams)"}),
        bars("Learning", "Time until a first model.", "{{stream}}", learning, "s", 12)
        .thresholds(steps("blue"))
        .no_value("None"),
        bars("Muted", "Time until the mute ends.", "{{pattern}}", mutes, "s", 12)
        .thresholds(steps("blue"))
        .no_value("None"),
    ]
    return board("lkis-fleet", "Fleet", [], panels)


def stream() -> dashboard.Dashboard:
    channel = f"on (stream, channel) lkis_channel_info{{{THIS_STREAM}, {THIS_CHANNEL}}}"
    signal = {
        legend: f"max(lkis_channel_{name} and {channel})"
        for legend, name in (
            ("upper", "expected_upper"),
            ("lower", "expected_lower"),
            ("expected", "expected"),
            ("observed", "observed"),
        )
    }
    hidden = {"legend": True, "tooltip": False, "viz": False}
    blame = f"sort_desc(max by (channel) ({this('last_over_time(lkis_channel_blame_ratio[$__range])', '$__range')}))"
    kinds = f"max by (channel, kind) ({this('lkis_channel_blame_info')})"
    seen = f"time() - max({this('lkis_stream_last_seen_timestamp_seconds')})"
    accepted = "lkis_stream_last_new_normal_timestamp_seconds"
    last_accepted, acceptances = f"1000 * max({this(accepted)})", this(f"changes({accepted}[$__rate_interval])")
    phi = {"|φ|": f"max({this('lkis_stream_phi')})"}
    panels = [
        figure("State", "What the stream is doing now.", this(STATE)).mappings(STATES),
        figure("Score", "Its recent peak. 1 is the alarm threshold.", f"max({this('lkis_stream_score')})")
        .thresholds(steps("green", {0.8: "yellow", 1: "red"}))
        .no_value("warming up")
        .decimals(2),
        figure("Last sample", "How long ago the daemon took one.", seen, "s"),
        figure("New normal", "When a lasting change was last accepted.", last_accepted, "dateTimeFromNow").mappings(
            state_names([("never", "text")])
        ),
        figure("What was wrong", "In the latest incident.", kinds, legend="{{channel}}: {{kind}}").no_value("Nothing"),
        figure("Model", "Its file or family.", f"max by (model) ({this('lkis_stream_info')})", legend="{{model}}"),
        timeline("Incidents", "Brief ones are drawn wider than they were.", {"state": this(STATE)}, STATES, 4),
        score_graph("Score", {"score": f"max({this('max_over_time(lkis_stream_score[$__rate_interval])')})"}, 16),
        bars("Channels responsible", "Their shares in the latest incident.", "{{channel}}", blame, "percentunit", 8)
        .thresholds(steps("orange"))
        .no_value("No incident")
        .max(1),
        graph("$channel", "One sample per scrape. Nine in ten normal values lie inside the band.", signal, "none")
        .repeat("channel")
        .repeat_direction("h")
        .max_per_row(2)
        .span(24)
        .override_by_name("upper", style("green", fillBelowTo="lower", fillOpacity=20, lineWidth=0, hideFrom=hidden))
        .override_by_name("lower", style("green", lineWidth=0, hideFrom=hidden))
        .override_by_name("expected", style("green"))
        .override_by_name("observed", style("blue", lineWidth=2)),
        graph("|φ|", "The pattern that dies out fastest. It grows when the system leaves its usual course.", phi).span(
            24
        ),
    ]
    variables = [
        choice("stream", "lkis_stream_info", many=False),
        choice("channel", f"lkis_channel_info{{{THIS_STREAM}}}", many=True),
    ]
    return (
        board("lkis-stream", "Stream", variables, panels)
        .annotation(marks("Anomalies", "red", f"({this(STATE)}) == 3"))
        .annotation(marks("New normal", "blue", f"max({acceptances}) > 0"))
    )


def service() -> dashboard.Dashboard:
    these = '{instance=~"$instance"}'

    def rate(counter: str, label: str) -> dict[str, str]:
        return {f"{{{{{label}}}}}": f"sum by ({label}) (rate({counter}{these}[$__rate_interval]))"}

    def events(counter: str, label: str) -> dict[str, str]:
        return {f"{{{{{label}}}}}": f"sum by ({label}) (increase({counter}{these}[5m])) > 0"}

    def quantiles(histogram: str) -> dict[str, str]:
        buckets = f"sum by (le) (rate({histogram}_bucket{these}[$__rate_interval]))"
        return {f"p{percent}": f"histogram_quantile({percent / 100}, {buckets})" for percent in (50, 99)}

    def own(metric: str) -> str:
        """Every exporter has process metrics; keep those of the daemons."""
        return f"{metric} and on (job, instance) lkis_build_info{these}"

    recently = "In the five minutes up to each point."
    down = 'sum(1 - up{job=~".*lkis-stream"})'
    dead_letters = f"sum(increase(lkis_dead_letters_total{these}[$__range]))"
    restores = {
        "rebalances": f"sum(increase(lkis_rebalances_total{these}[5m]))",
        "seconds restoring": f"sum(increase(lkis_restore_duration_seconds_sum{these}[5m]))",
    }
    ages = f"time() - min by (model) (lkis_model_modified_timestamp_seconds{these})"
    learner = {
        "since its report": f"time() - max(lkis_learner_last_seen_timestamp_seconds{these})",
        "budget": f"max(lkis_learner_budget_seconds{these})",
    }
    checked = f"time() - max by (model) (lkis_model_checked_timestamp_seconds{these})"
    rejected = f"max by (model) (lkis_model_rejections{these})"
    lag = {"partition {{partition}}": f"max by (partition) (lkis_lag_records{these})"}
    cpu = {"{{instance}}": own("rate(process_cpu_seconds_total[$__rate_interval])")}
    panels = [
        figure("Ready", "Daemons that are scoring.", f"sum(lkis_ready{these})").thresholds(steps("red", {1: "green"})),
        figure("Down", "Daemons that Prometheus cannot reach.", down).thresholds(steps("green", {1: "red"})),
        figure("Samples", "Scored per second.", f"sum(rate(lkis_samples_total{these}[$__rate_interval]))", "cps"),
        figure("Lag", "Input records not yet read.", f"sum(lkis_lag_records{these})"),
        figure("Dead letters", "In the time shown.", dead_letters)
        .decimals(0)
        .thresholds(steps("green", {1: "orange"})),
        figure("Version", "Of lkis-stream.", f"max by (version) (lkis_build_info{these})", legend="{{version}}"),
        graph("Throughput", "Samples scored per second.", rate("lkis_samples_total", "instance"), "cps", 8),
        graph("Lag", "Input records not yet read.", lag, width=8),
        graph("Latency", "From a record's Kafka timestamp to its commit.", quantiles("lkis_latency_seconds"), "s", 8),
        graph("Rejected records", recently, events("lkis_rejects_total", "reason"), width=8).no_value("None"),
        graph("Irregular samples", recently, events("lkis_irregular_samples_total", "kind"), width=8).no_value("None"),
        graph("Unusual situations", recently, events("lkis_outcomes_total", "kind"), width=8).no_value("None"),
        graph("Commits", "Per second. A failed batch is scored again.", rate("lkis_commits_total", "result"), "cps", 8),
        graph("Commit time", "Mostly the broker's.", quantiles("lkis_commit_duration_seconds"), "s", 8),
        graph("Restores", recently, restores, width=8),
        graph("CPU", "A daemon scores on one core. Near 100%, add replicas.", cpu, "percentunit", 8),
        graph("Memory", "Resident.", {"{{instance}}": own("process_resident_memory_bytes")}, "bytes", 8),
        bars("Model age", "Since it was written.", "{{model}}", ages, "s", 8).thresholds(steps("blue")),
        graph("Learner", "Its last report, and the processor time that it has left.", learner, "s", 8).no_value("None"),
        bars("Last backtest", "Since a candidate was judged.", "{{model}}", checked, "s", 8)
        .thresholds(steps("blue"))
        .no_value("None"),
        bars("Rejected candidates", "Since the last accepted one.", "{{model}}", rejected, "short", 8)
        .thresholds(steps("blue"))
        .no_value("None"),
    ]
    return board("lkis-service", "Service", [choice("instance", "lkis_build_info", many=True)], panels)


def render() -> dict[Path, str]:
    encoder = JSONEncoder(sort_keys=True, indent=1)
    return {
        FOLDER / f"{make.__name__}.json": encoder.encode(make().build()) + "\n" for make in (fleet, stream, service)
    }


if __name__ == "__main__":
    for path, text in render().items():
        path.write_text(text)
