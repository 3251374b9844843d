"""The few kinds of panel that the dashboards are made of."""

from typing import Any

from grafana_foundation_sdk.builders import bargauge, common, dashboard, prometheus, stat, statetimeline, timeseries
from grafana_foundation_sdk.models import common as kinds
from grafana_foundation_sdk.models import dashboard as parts

DATASOURCE = parts.DataSourceRef(type_val="prometheus", uid="${datasource}")


def board(uid: str, title: str, variables: list[dashboard.QueryVariable], panels: list[Any]) -> dashboard.Dashboard:
    links = dashboard.DashboardLink("lkis-stream").type(parts.DashboardLinkType.DASHBOARDS).tags(["lkis-stream"])
    built = (
        dashboard.Dashboard(f"lkis-stream / {title}")
        .uid(uid)
        .tags(["lkis-stream"])
        .time("now-1h", "now")
        .refresh("30s")
        .tooltip(parts.DashboardCursorSync.CROSSHAIR)
        .link(links.keep_time(True))
        .variables([dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus"), *variables])
    )
    for number, panel in enumerate(panels, 1):
        built.with_panel(panel.id(number))
    return built


def choice(label: str, series: str, *, many: bool) -> dashboard.QueryVariable:
    """A menu of the values that `label` has on `series`."""
    variable = (
        dashboard.QueryVariable(label)
        .label(label.capitalize())
        .datasource(DATASOURCE)
        .query(f"label_values({series}, {label})")
        .refresh(parts.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(parts.VariableSort.ALPHABETICAL_ASC)
    )
    if many:
        variable.multi(True).include_all(True).current(parts.VariableOption(text="All", value="$__all"))
    return variable


def marks(name: str, colour: str, query: str) -> dashboard.AnnotationQuery:
    """Marks every graph at the times where `query` has a result."""
    return dashboard.AnnotationQuery().name(name).datasource(DATASOURCE).icon_color(colour).expr(query)


def steps(base: str, above: dict[float, str] | None = None) -> dashboard.ThresholdsConfig:
    rest = [parts.Threshold(value, colour) for value, colour in (above or {}).items()]
    return dashboard.ThresholdsConfig().mode(parts.ThresholdsMode.ABSOLUTE).steps([parts.Threshold(None, base), *rest])


def style(colour: str, **custom: object) -> list[parts.DynamicConfigValue]:
    """An override for one series. `custom` takes Grafana's own option names."""
    options = {"color": {"mode": "fixed", "fixedColor": colour}} | {f"custom.{k}": v for k, v in custom.items()}
    return [parts.DynamicConfigValue(name, value) for name, value in options.items()]


def opens_stream() -> list[dashboard.DashboardLink]:
    url = (
        "/d/lkis-stream?var-stream=${__field.labels.stream:percentencode}&${datasource:queryparam}&${__url_time_range}"
    )
    return [dashboard.DashboardLink("Open this stream").url(url)]


def graph(title: str, about: str, queries: dict[str, str], unit: str = "short", width: int = 12) -> timeseries.Panel:
    """`queries` maps legends to PromQL, here and below."""
    legend = common.VizLegendOptions().show_legend(True).display_mode(kinds.LegendDisplayMode.LIST)
    return (
        _filled(timeseries.Panel(), title, about, queries, instant=False)
        .span(width)
        .height(8)
        .unit(unit)
        .legend(legend.placement(kinds.LegendPlacement.BOTTOM))
        .tooltip(common.VizTooltipOptions().mode(kinds.TooltipDisplayMode.MULTI).sort(kinds.SortOrder.DESCENDING))
    )


def score_graph(title: str, queries: dict[str, str], width: int) -> timeseries.Panel:
    return (
        graph(title, "The recent peak of the score. An incident opens at the red line.", queries, width=width)
        .min(0)
        .axis_soft_max(1.5)
        .thresholds(steps("transparent", {1: "red"}))
        .thresholds_style(common.GraphThresholdsStyleConfig().mode(kinds.GraphThresholdsStyleMode.DASHED))
    )


def figure(title: str, about: str, query: str, unit: str = "short", legend: str = "") -> stat.Panel:
    """The current value, or with a `legend`, that text."""
    return (
        _filled(stat.Panel(), title, about, {legend or title: query}, instant=True)
        .span(4)
        .height(4)
        .unit(unit)
        .reduce_options(_latest())
        .graph_mode(kinds.BigValueGraphMode.NONE)
        .text_mode(kinds.BigValueTextMode.NAME if legend else kinds.BigValueTextMode.VALUE)
        .thresholds(steps("text"))
    )


def bars(title: str, about: str, legend: str, query: str, unit: str, width: int) -> bargauge.Panel:
    return (
        _filled(bargauge.Panel(), title, about, {legend: query}, instant=True)
        .span(width)
        .height(8)
        .unit(unit)
        .min(0)
        # Grafana hides the name of a lone bar unless it is set here.
        .display_name("${__field.labels." + legend.strip("{}") + "}")
        .reduce_options(_latest())
        .orientation(kinds.VizOrientation.HORIZONTAL)
        .display_mode(kinds.BarGaugeDisplayMode.BASIC)
    )


def state_names(states: list[tuple[str, str]]) -> list[Any]:
    """Shows the values 0, 1, 2... as these (text, colour) pairs."""
    results = {str(value): parts.ValueMappingResult(*state, index=value) for value, state in enumerate(states)}
    return [parts.ValueMap(results)]


def timeline(title: str, about: str, queries: dict[str, str], names: list[Any], height: int) -> statetimeline.Panel:
    return (
        _filled(statetimeline.Panel(), title, about, queries, instant=False)
        .span(24)
        .height(height)
        .mappings(names)
        .color_scheme(dashboard.FieldColor().mode(parts.FieldColorModeId.FIXED).fixed_color("text"))
        .legend(common.VizLegendOptions().show_legend(False))
    )


def _latest() -> common.ReduceDataOptions:
    return common.ReduceDataOptions().calcs(["lastNotNull"])


def _filled(panel: Any, title: str, about: str, queries: dict[str, str], instant: bool) -> Any:
    for place, (legend, expr) in enumerate(queries.items()):
        query = prometheus.Dataquery().ref_id(chr(ord("A") + place)).expr(expr).legend_format(legend)
        panel.with_target(query.instant() if instant else query.range())
    return panel.title(title).description(about).datasource(DATASOURCE)
