"""The dashboard of the state's `extras`: stability, harmonics and machines."""

from panels import (
    COUNT,
    KVAR,
    KW,
    PU,
    bars,
    board,
    chart,
    figure,
    named,
    timeline,
    voltage_chart,
    worded,
)
from queries import for_each, latest, over_time, row_for_each


def stability():
    def last(title, unit, measurement, field, width=6):
        return figure(title, unit, latest(measurement, f'last("{field}")'), width=width)

    def by_machine(title, unit, field):
        return chart(title, unit, for_each("id", "machines", f'mean("{field}")'), width=8)

    def now(title, unit, tag, measurement, field, width=12):
        rows = row_for_each(tag, measurement, {title: f'last("{field}")'}, "$timeFilter")
        return bars(title, unit, tag, rows, width)

    indices = {name.upper(): f'max("{name}")' for name in ("pqvsi", "fvsi", "lqp", "lmn", "vcpi")}
    vsi = {"Lowest": 'min("vsi")', "Limit": 'last("vsi_limit")'}
    margin = {"Margin": 'min("load_margin_pct")', "Limit": 'last("margin_limit_pct")'}
    distortion = {
        "Voltage THD, worst bus": 'max("thd_pct")',
        "Voltage THD, limit": 'last("thd_limit_pct")',
        "Current, worst plant": 'max("current_pct")',
    }
    panels = [
        "Voltage stability",
        worded(
            last("State", COUNT, "stability", "collapsed"),
            {0: ("Solved", "green"), 1: ("Collapsed", "red")},
        ),
        last("Load margin", "percent", "stability", "load_margin_pct"),
        named(last("Weakest bus", "string", "stability", "weakest_bus")),
        named(last("Critical branch", "string", "stability", "critical_branch")),
        chart(
            "Branch indices",
            COUNT,
            over_time("stability", indices | {"Limit": 'last("index_limit")'}),
            width=8,
            about="The worst branch's. 1 is collapse.",
        ),
        chart(
            "Bus index (VSI)", COUNT, over_time("stability", vsi), width=8, about="0 is collapse."
        ),
        chart("Load margin over time", "percent", over_time("stability", margin), width=8),
        now("VSI by bus", COUNT, "bus", "stability_bus", "vsi"),
        now("PQVSI by branch", COUNT, "branch", "stability_branch", "pqvsi"),
        "Harmonics",
        chart("Distortion", "percent", over_time("harmonics", distortion)),
        chart(
            "Current, as a share of its limit",
            "percentunit",
            for_each("plant", "harmonics_pv", 'max("share_of_limit")'),
            about="Above 100 %, a plant fails IEC 61727.",
        ),
        now("THD by bus", "percent", "bus", "harmonics_bus", "thd_pct"),
        now("Spectrum at the worst bus", "percent", "id", "harmonics_spectrum", "v_pct"),
        "Machines",
        by_machine("Speed", PU, "speed_pu"),
        by_machine("Real power", KW, "p_kw"),
        by_machine("Reactive power", KVAR, "q_kvar"),
        voltage_chart("Terminal voltage", for_each("id", "machines", 'mean("v_pu")')),
        timeline("Status", for_each("id", "machines", 'last("status")')),
    ]
    return board("stability", "Stability, harmonics and machines", panels)
