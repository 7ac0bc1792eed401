"""The kinds of panel, and what every dashboard has around them."""

from grafana_foundation_sdk.builders import (
    barchart,
    common,
    dashboard,
    stat,
    statetimeline,
    table,
    timeseries,
    xychart,
)
from grafana_foundation_sdk.models import common as options
from grafana_foundation_sdk.models import dashboard as model
from grafana_foundation_sdk.models.xychart import SeriesMapping, XYShowMode
from queries import SOURCE, THIS_RUN, AnnotationTarget, Query, matches, row_for_each, with_ref_ids

PU = "suffix: pu"
"""Grafana's name for the unit."""

IN_BAND = {None: "red", 0.95: "green", 1.05: "red"}


def chart(title, unit, *queries: Query, width=12, about="", steps=False):
    """A time series panel. With `steps`, a value holds until the next."""
    shape = options.LineInterpolation.STEP_AFTER if steps else options.LineInterpolation.LINEAR
    return (
        _panel(timeseries.Panel(), title, queries, width, 8, about)
        .unit(unit)
        .line_interpolation(shape)
        .legend(_legend())
        .tooltip(common.VizTooltipOptions().mode(options.TooltipDisplayMode.MULTI))
    )


def voltage_chart(title, *queries: Query, **more):
    """A time series panel in pu, with dashed lines at 0.95 and 1.05."""
    dashed = common.GraphThresholdsStyleConfig().mode(options.GraphThresholdsStyleMode.DASHED)
    return (
        chart(title, PU, *queries, **more)
        .decimals(3)
        .axis_soft_min(0.945)
        .axis_soft_max(1.055)
        .thresholds(_thresholds(IN_BAND))
        .thresholds_style(dashed)
    )


def stat_panel(title, unit, query: Query, colours=None, width=4):
    """A panel with one large value. `colours` gives the colour from each threshold upwards."""
    panel = (
        _panel(stat.Panel(), title, (query,), width, 4, "")
        .unit(unit)
        .graph_mode(options.BigValueGraphMode.NONE)
        .reduce_options(_last_value())
        .thresholds(_thresholds(colours or {None: "text"}))
    )
    return panel.decimals(3) if unit == PU else panel


def as_text(panel):
    """Make a stat panel show a text. By default, Grafana looks only at numbers."""
    return panel.reduce_options(_last_value().fields("/^value$/"))


def bars(title, unit, tag, measurement, field, width=12, name=None):
    """A bar for each value of a tag, with the latest value of a field."""
    query = row_for_each(tag, measurement, {name or title: f'last("{field}")'}, "$timeFilter")
    panel = _panel(barchart.Panel(), title, (query,), width, 8, "The latest values.")
    no_time = model.DataTransformerConfig("organize", options={"excludeByName": {"Time": True}})
    panel.unit(unit).x_field(tag).with_transformation(no_time)
    return panel.legend(_legend().show_legend(False))


def timeline(title, *queries: Query, width=12, about="", labels=None):
    """A state timeline. `labels` is as in `with_labels`."""
    panel = _panel(statetimeline.Panel(), title, queries, width, 8, about).merge_values(True)
    panel.color_scheme(dashboard.FieldColor().mode(model.FieldColorModeId.PALETTE_CLASSIC))
    return with_labels(panel, labels) if labels else panel


def table_panel(title, query: Query, width=12, about=""):
    return _panel(table.Panel(), title, (query,), width, 8, about)


def with_labels(panel, labels: dict[int, tuple[str, str]]):
    """Show each of these numbers as a word, in a colour."""
    results = {
        str(value): model.ValueMappingResult(text=text, color=colour)
        for value, (text, colour) in labels.items()
    }
    return panel.mappings([model.ValueMap(options=results)])


def points_on_curve(title, unit, points: Query, curve: Query, about=""):
    """An XY chart of operating points against a curve.

    Each query has the column Voltage, and then Operating point or Curve.
    """

    def matcher(kind, value):
        return xychart.MatcherConfig().id(kind).options(value)

    def series(frame, name):
        return (
            xychart.XYSeriesConfig()
            .name(xychart.XychartXYSeriesConfigName().fixed(name))
            .frame(xychart.XychartXYSeriesConfigFrame().matcher(matcher("byIndex", frame)))
            .x(xychart.XychartXYSeriesConfigX().matcher(matcher("byName", "Voltage")))
            .y(xychart.XychartXYSeriesConfigY().matcher(matcher("byName", name)))
        )

    setting = model.DynamicConfigValue
    panel = (
        _panel(xychart.Panel(), title, (points, curve), 12, 10, about)
        .unit(unit)
        .show(XYShowMode.POINTS)
        .mapping(SeriesMapping.MANUAL)
        .series([series(0, "Operating point"), series(1, "Curve")])
        .legend(_legend())
        .tooltip(common.VizTooltipOptions().mode(options.TooltipDisplayMode.SINGLE))
        .override_by_name("Voltage", [setting("unit", PU), setting("decimals", 3)])
        .override_by_name("Curve", [setting("custom.show", "points+lines")])
    )
    # Without a version, Grafana reads the options as those of this panel's beta, and loses them.
    panel.build().plugin_version = "12.3.1"
    return panel


def make_dashboard(name, title, panels, *variables):
    """A dashboard of these panels, where a string starts a row.

    `variables` are tags to choose by, besides the feeder and the run.
    """
    intervals = ["1s", "5s", "10s", "1m"]
    others = dashboard.DashboardLink("Voltroom").type(model.DashboardLinkType.DASHBOARDS)
    others.build().placement = None  # the SDK's default hides the links in a menu
    runs = variable("run", "feeder", where=matches("feeder"))
    runs.sort(model.VariableSort.ALPHABETICAL_DESC)
    built = (
        dashboard.Dashboard(title)
        .uid(f"voltroom-{name}")
        .tags(["voltroom"])
        .time("now-15m", "now")
        .refresh("1s")
        .timepicker(dashboard.TimePicker().refresh_intervals(intervals))
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .link(others.tags(["voltroom"]).include_vars(True).keep_time(True))
        .with_variable(variable("feeder", "feeder", where=""))
        # All runs at first, so that one that starts later appears without a reload.
        .with_variable(multi_select(runs))
        .annotation(_events("Alarms", "red", "=~ /^(alarm|warning)$/", shown=True))
        .annotation(_events("Other events", "blue", "!~ /^(alarm|warning)$/", shown=False))
    )
    for each in variables:
        built.with_variable(each)
    for number, panel in enumerate(panels, start=1):
        if isinstance(panel, str):
            built.with_row(dashboard.Row(panel).id(number))
        else:
            built.with_panel(panel.id(number))
    return built.build()


def variable(tag, measurement, where=THIS_RUN):
    """A drop-down list of a tag's values."""
    query = f'SHOW TAG VALUES FROM "{measurement}" WITH KEY = "{tag}"'
    return (
        dashboard.QueryVariable(tag)
        .label(tag.capitalize())
        .datasource(SOURCE)
        .query(f"{query} WHERE {where}" if where else query)
        .refresh(model.VariableRefresh.ON_DASHBOARD_LOAD)
        .sort(model.VariableSort.NUMERICAL_ASC)
    )


def multi_select(choice):
    """Let a variable take several values, and start with all of them."""
    chosen = model.VariableOption(text="All", value="$__all")
    return choice.multi(True).include_all(True).all_value(".*").current(chosen)


def _events(name, colour, severities, shown):
    text = (
        f'SELECT "message", "kind" FROM "event" WHERE {THIS_RUN} AND "severity" {severities} '
        "AND $timeFilter ORDER BY time DESC LIMIT 200"
    )
    annotation = dashboard.AnnotationQuery().name(name).datasource(SOURCE).icon_color(colour)
    annotation.build().placement = None  # the SDK's default hides this in a menu too
    return annotation.enable(shown).target(AnnotationTarget(text))


def _panel(panel, title, queries, width, height, about):
    panel.title(title).datasource(SOURCE).span(width).height(height).targets(with_ref_ids(queries))
    return panel.description(about) if about else panel


def _last_value():
    return common.ReduceDataOptions().calcs(["lastNotNull"])


def _legend():
    return common.VizLegendOptions().show_legend(True).placement(options.LegendPlacement.BOTTOM)


def _thresholds(colours):
    steps = [model.Threshold(value=value, color=colour) for value, colour in colours.items()]
    return dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(steps)
