"""The dashboards. After a change, run `make dashboards`."""

from panels import (
    IN_BAND,
    PU,
    as_text,
    bars,
    chart,
    make_dashboard,
    multi_select,
    points_on_curve,
    stat_panel,
    table_panel,
    timeline,
    variable,
    voltage_chart,
    with_labels,
)
from queries import THIS_PLANT, for_each, latest, matches, newest_rows, over_time, row_for_each

KW, KWH, KVAR, COUNT = "kwatt", "kwatth", "kvoltampreact", "none"  # Grafana's names for units
NONE_IS_GOOD = {None: "green", 1: "red"}
EVENT_COLUMNS = {name.title(): f'"{name}"' for name in ("step", "severity", "kind", "message")}
ACTION_COLUMNS = {"Step": '"step"', "By": '"by"', "Action": '"message"'}
EXTREMES = {"Highest": 'max("v_max_pu")', "Lowest": 'min("v_min_pu")'}
CURTAILED = 'mean("available_kw") - mean("p_kw")'
BAD_LINKS_ONLY = "Reported values are there only in a run with bad links."
OPTIMAL_ONLY = "From a controller that gives its reasons, as `optimal` does."


def last(title, unit, measurement, field, colours=None, width=4):
    """A panel with the latest value of one field."""
    return stat_panel(title, unit, latest(measurement, f'last("{field}")'), colours, width)


def by_plant(measurement, expression, label=""):
    """A series for each of the chosen plants."""
    return for_each("plant", measurement, expression, THIS_PLANT, label=label)


def positions(kind):
    """A series for each regulator, capacitor or switch."""
    return for_each("device", "position", 'last("position")', f"\"kind\" = '{kind}'")


def two_states(title, kind, off, on):
    """The positions of each capacitor or switch. `off` and `on` are a label and a colour."""
    return timeline(title, positions(kind), width=8, labels={0: off, 1: on})


def feeder():
    band = {"Band, high": 'last("band_high_pu")', "Band, low": 'last("band_low_pu")'}
    power = {
        "Load": 'mean("load_kw")',
        "PV available": 'mean("available_kw")',
        "PV": 'mean("pv_kw")',
        "From the source": 'mean("head_kw")',
    }
    time_ms = latest("feeder", 'last("sim_time_s") * 1000')
    reactive = {"PV": 'mean("pv_kvar")', "From the source": 'mean("head_kvar")'}
    panels = [
        stat_panel("Simulated time", "dateTimeAsIso", time_ms),
        last("Lowest voltage", PU, "feeder", "v_min_pu", IN_BAND),
        last("Highest voltage", PU, "feeder", "v_max_pu", IN_BAND),
        last("PV", KW, "feeder", "pv_kw"),
        last("Losses", KW, "feeder", "loss_kw"),
        last("Alarms", COUNT, "feeder", "alarms", NONE_IS_GOOD),
        voltage_chart("Voltage range", over_time("feeder", EXTREMES | band)),
        voltage_chart("Bus voltages", for_each("bus", "bus", 'mean("v_pu")', matches("bus"))),
        chart("Real power", KW, over_time("feeder", power), width=8),
        chart("Reactive power", KVAR, over_time("feeder", reactive), width=8),
        chart("Losses over time", KW, over_time("feeder", {"Losses": 'mean("loss_kw")'}), width=8),
        chart("Tap positions", COUNT, positions("regulator"), width=8, steps=True),
        two_states("Capacitors", "capacitor", ("off", "text"), ("on", "green")),
        two_states("Switches", "switch", ("open", "green"), ("closed", "red")),
        timeline("Plant status", for_each("plant", "pv", 'last("status")')),
        chart("Frequency", "hertz", over_time("feeder", {"Frequency": 'mean("frequency_hz")'})),
        bars("Branch flows", KW, "branch", "branch", "p_kw", width=24, name="Real power"),
        table_panel("Events", newest_rows("event", EVENT_COLUMNS)),
        table_panel(
            "Actions",
            newest_rows("event", ACTION_COLUMNS, "\"kind\" = 'action'"),
            about="By an operator, or by the scenario's schedule.",
        ),
    ]
    return make_dashboard("feeder", "Feeder overview", panels, multi_select(variable("bus", "bus")))


def inverter():
    def measured(columns):
        return over_time("pv", columns, THIS_PLANT)

    def commanded(columns):
        return over_time("setpoint", columns, THIS_PLANT)

    def on_curve(title, unit, kind, field):
        points = {"Voltage": '"v_pu"', "Operating point": f'"{field}"'}
        corners = {"Voltage": 'last("v_pu")', "Curve": f'last("{field}")'}
        steps = newest_rows("pv", points, THIS_PLANT, count=500)
        conditions = THIS_PLANT, f"\"kind\" = '{kind}'", "$timeFilter"
        curve = row_for_each("point", "curve", corners, *conditions)
        about = "The last 500 steps, and the last curve that was sent or in force."
        return points_on_curve(title, unit, steps, curve, about)

    panels = [
        on_curve("Q(U)", KVAR, "volt_var", "q_kvar"),
        on_curve("P(U)", KW, "volt_watt", "p_kw"),
        chart(
            "Real power",
            KW,
            measured({"Available": 'mean("available_kw")', "Delivered": 'mean("p_kw")'}),
            commanded({"Limit": 'mean("p_limit_kw")'}),
        ),
        chart(
            "Reactive power",
            KVAR,
            measured({"Delivered": 'mean("q_kvar")'}),
            commanded({"Asked": 'mean("q_kvar")'}),
        ),
        voltage_chart(
            "Terminal voltage",
            measured({"True": 'mean("v_pu")'}),
            over_time("reported_pv", {"Reported": 'mean("v_pu")'}, THIS_PLANT),
            about=BAD_LINKS_ONLY,
        ),
        chart("Irradiance", "Wm2", measured({"Irradiance": 'mean("irradiance_w_m2")'})),
        timeline(
            "Status", measured({"Status": 'last("status")', "Commanded by": 'last("commander")'})
        ),
        table_panel(
            "Why",
            newest_rows("setpoint", {"Reason": '"why"'}, THIS_PLANT, count=20),
            about=OPTIMAL_ONLY,
        ),
    ]
    return make_dashboard("inverter", "Inverter", panels, variable("plant", "pv"))


def controller():
    expected = {
        "Expected highest": 'max("expected_v_max_pu")',
        "Expected lowest": 'min("expected_v_min_pu")',
    }
    uncontrolled = {f"{name}, uncontrolled": value for name, value in EXTREMES.items()}
    limits = {"Step": '"step"', "Limits": '"binding"'}
    binding = newest_rows("controller", limits, "\"binding\" != ''")
    latency = {"Mean": 'mean("latency_s")', "Longest": 'max("latency_s")'}
    panels = [
        last("Out of band", "s", "totals", "out_of_band_s", NONE_IS_GOOD, 6),
        last("Out of band, uncontrolled", "s", "uncontrolled_totals", "out_of_band_s", width=6),
        last("Curtailed", KWH, "totals", "curtailed_kwh", width=6),
        last("Lost in the lines", KWH, "totals", "loss_kwh", width=6),
        chart(
            "Reactive power, asked and delivered",
            KVAR,
            by_plant("setpoint", 'mean("q_kvar")', "asked"),
            by_plant("pv", 'mean("q_kvar")', "delivered"),
        ),
        chart(
            "Real power, limit and delivered",
            KW,
            by_plant("setpoint", 'mean("p_limit_kw")', "limit"),
            by_plant("pv", 'mean("p_kw")', "delivered"),
            about="A controller that curtails through P(U), as `optimal` does, sends no limit.",
        ),
        chart("Curtailment", KW, by_plant("pv", CURTAILED)),
        chart(
            "Latency",
            "s",
            over_time("controller", latency),
            about="From a state to its answer, as both reach the recorder.",
        ),
        voltage_chart(
            "Voltage, expected and reached",
            over_time("controller", expected),
            over_time("feeder", EXTREMES),
            about=OPTIMAL_ONLY,
        ),
        voltage_chart(
            "Voltage, with and without control",
            over_time("feeder", EXTREMES),
            over_time("uncontrolled_figures", uncontrolled),
            about="In a fast run, the uncontrolled day may fall behind.",
        ),
        timeline("Commanded by", by_plant("pv", 'last("commander")')),
        voltage_chart(
            "Voltage, reported and true",
            by_plant("reported_pv", 'mean("v_pu")', "reported"),
            by_plant("pv", 'mean("v_pu")', "true"),
            about=BAD_LINKS_ONLY,
        ),
        chart(
            "Age of the measurements",
            "s",
            by_plant("reported_pv", 'max("age_s")'),
            over_time("feeder", {"Buses": 'max("bus_age_s")'}),
            about=f"In simulated time. {BAD_LINKS_ONLY}",
        ),
        timeline(
            "Can the band be held?",
            over_time("controller", {"Band": 'min("holds_band")'}),
            labels={0: ("not held", "red"), 1: ("held", "green")},
            about=OPTIMAL_ONLY,
        ),
        table_panel("Binding limits", binding, about=OPTIMAL_ONLY),
        table_panel(
            "What each plant does, and why",
            row_for_each("plant", "setpoint", {"Reason": 'last("why")'}, THIS_PLANT, "$timeFilter"),
            about=OPTIMAL_ONLY,
        ),
    ]
    return make_dashboard("controller", "Controller", panels, multi_select(variable("plant", "pv")))


def health():
    # A status is written only when it changes, so its panel looks further back than the rest.
    services = row_for_each("service", "service", {"Status": 'last("up")'})
    journal = {"Used": 'last("journal_bytes")', "Limit": 'last("limit_bytes")'}
    panels = [
        last("Step", COUNT, "feeder", "step", width=6),
        last("Late steps", COUNT, "feeder", "late_steps", NONE_IS_GOOD, 6),
        last("Timeouts", COUNT, "feeder", "timeouts", NONE_IS_GOOD, 6),
        last("Set aside", COUNT, "recorder", "set_aside_messages", NONE_IS_GOOD, 6),
        with_labels(
            table_panel("Services", services, about="The recorder cannot record its own absence."),
            {0: ("down", "red"), 1: ("up", "green")},
        ),
        chart("Lag behind the clock", "s", over_time("feeder", {"Lag": 'max("lag_s")'})),
        chart(
            "Waiting to be shipped",
            COUNT,
            over_time("recorder", {"Messages": 'max("waiting_messages")'}),
        ),
        chart("Journal", "decbytes", over_time("recorder", journal)),
        table_panel(
            "Warnings and alarms",
            newest_rows("event", EVENT_COLUMNS, "\"severity\" != 'info'"),
            width=24,
        ),
    ]
    return make_dashboard("health", "Service health", panels)


def stability():
    def by_machine(title, unit, field):
        return chart(title, unit, for_each("id", "machines", f'mean("{field}")'), width=8)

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
        with_labels(
            last("State", COUNT, "stability", "collapsed", width=6),
            {0: ("Solved", "green"), 1: ("Collapsed", "red")},
        ),
        last("Load margin", "percent", "stability", "load_margin_pct", width=6),
        as_text(last("Weakest bus", "string", "stability", "weakest_bus", width=6)),
        as_text(last("Critical branch", "string", "stability", "critical_branch", width=6)),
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
        bars("VSI by bus", COUNT, "bus", "stability_bus", "vsi"),
        bars("PQVSI by branch", COUNT, "branch", "stability_branch", "pqvsi"),
        "Harmonics",
        chart("Distortion", "percent", over_time("harmonics", distortion)),
        chart(
            "Current, as a share of its limit",
            "percentunit",
            for_each("plant", "harmonics_pv", 'max("share_of_limit")'),
            about="Above 100 %, a plant fails IEC 61727.",
        ),
        bars("THD by bus", "percent", "bus", "harmonics_bus", "thd_pct"),
        bars("Spectrum at the worst bus", "percent", "id", "harmonics_spectrum", "v_pct"),
        "Machines",
        by_machine("Speed", PU, "speed_pu"),
        by_machine("Real power", KW, "p_kw"),
        by_machine("Reactive power", KVAR, "q_kvar"),
        voltage_chart("Terminal voltage", for_each("id", "machines", 'mean("v_pu")')),
        timeline("Status", for_each("id", "machines", 'last("status")')),
    ]
    return make_dashboard("stability", "Stability, harmonics and machines", panels)


ALL = (feeder, inverter, controller, health, stability)
