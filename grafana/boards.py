"""The dashboards. After a change, run `make dashboards`."""

from panels import (
    COUNT,
    IN_BAND,
    KVAR,
    KW,
    KWH,
    NONE_IS_GOOD,
    PU,
    bars,
    board,
    chart,
    every,
    figure,
    listing,
    points_on_curve,
    timeline,
    variable,
    voltage_chart,
    worded,
)
from queries import THIS_PLANT, for_each, latest, matches, newest_rows, over_time, row_for_each
from stability_board import stability

EVENT_COLUMNS = {
    "Step": '"step"',
    "Severity": '"severity"',
    "Kind": '"kind"',
    "Message": '"message"',
}
ACTION_COLUMNS = {"Step": '"step"', "By": '"by"', "Action": '"message"'}
EXTREMES = {"Highest": 'max("v_max_pu")', "Lowest": 'min("v_min_pu")'}
CURTAILED = 'mean("available_kw") - mean("p_kw")'
BAD_LINKS_ONLY = "Reported values are there only in a run with bad links."
OPTIMAL_ONLY = "From a controller that gives its reasons, as `optimal` does."


def feeder():
    band = {"Band, high": 'last("band_high_pu")', "Band, low": 'last("band_low_pu")'}
    power = {
        "Load": 'mean("load_kw")',
        "PV available": 'mean("available_kw")',
        "PV": 'mean("pv_kw")',
        "From the source": 'mean("head_kw")',
    }
    reactive = {"PV": 'mean("pv_kvar")', "From the source": 'mean("head_kvar")'}
    flows = {"Real power": 'last("p_kw")'}
    panels = [
        figure("Simulated time", "dateTimeAsIso", latest("feeder", 'last("sim_time_s") * 1000')),
        figure("Lowest voltage", PU, latest("feeder", 'last("v_min_pu")'), IN_BAND),
        figure("Highest voltage", PU, latest("feeder", 'last("v_max_pu")'), IN_BAND),
        figure("PV", KW, latest("feeder", 'last("pv_kw")')),
        figure("Losses", KW, latest("feeder", 'last("loss_kw")')),
        figure("Alarms", COUNT, latest("feeder", 'last("alarms")'), NONE_IS_GOOD),
        voltage_chart("Voltage range", over_time("feeder", EXTREMES | band)),
        voltage_chart("Bus voltages", for_each("bus", "bus", 'mean("v_pu")', matches("bus"))),
        chart("Real power", KW, over_time("feeder", power), width=8),
        chart("Reactive power", KVAR, over_time("feeder", reactive), width=8),
        chart("Losses over time", KW, over_time("feeder", {"Losses": 'mean("loss_kw")'}), width=8),
        chart(
            "Tap positions",
            COUNT,
            for_each("device", "position", 'last("position")', "\"kind\" = 'regulator'"),
            width=8,
            steps=True,
        ),
        timeline(
            "Capacitors",
            for_each("device", "position", 'last("position")', "\"kind\" = 'capacitor'"),
            width=8,
            words={0: ("off", "text"), 1: ("on", "green")},
        ),
        timeline(
            "Switches",
            for_each("device", "position", 'last("position")', "\"kind\" = 'switch'"),
            width=8,
            words={0: ("open", "green"), 1: ("closed", "red")},
        ),
        timeline("Plant status", for_each("plant", "pv", 'last("status")')),
        chart("Frequency", "hertz", over_time("feeder", {"Frequency": 'mean("frequency_hz")'})),
        bars(
            "Branch flows", KW, "branch", row_for_each("branch", "branch", flows, "$timeFilter"), 24
        ),
        listing("Events", newest_rows("event", EVENT_COLUMNS)),
        listing(
            "Actions",
            newest_rows("event", ACTION_COLUMNS, "\"kind\" = 'action'"),
            about="By an operator, or by the scenario's schedule.",
        ),
    ]
    return board("feeder", "Feeder overview", panels, every(variable("bus", "bus")))


def inverter():
    def measured(columns):
        return over_time("pv", columns, THIS_PLANT)

    def asked(columns):
        return over_time("setpoint", columns, THIS_PLANT)

    def on_curve(title, unit, kind, field):
        points = {"Voltage": '"v_pu"', "Operating point": f'"{field}"'}
        corners = {"Voltage": 'last("v_pu")', "Curve": f'last("{field}")'}
        return points_on_curve(
            title,
            unit,
            newest_rows("pv", points, THIS_PLANT, count=500),
            row_for_each(
                "point", "curve", corners, THIS_PLANT, f"\"kind\" = '{kind}'", "$timeFilter"
            ),
            about="The last 500 steps, and the last curve that was sent or in force.",
        )

    panels = [
        on_curve("Q(U)", KVAR, "volt_var", "q_kvar"),
        on_curve("P(U)", KW, "volt_watt", "p_kw"),
        chart(
            "Real power",
            KW,
            measured({"Available": 'mean("available_kw")', "Delivered": 'mean("p_kw")'}),
            asked({"Limit": 'mean("p_limit_kw")'}),
        ),
        chart(
            "Reactive power",
            KVAR,
            measured({"Delivered": 'mean("q_kvar")'}),
            asked({"Asked": 'mean("q_kvar")'}),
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
        listing(
            "Why",
            newest_rows("setpoint", {"Reason": '"why"'}, THIS_PLANT, count=20),
            about=OPTIMAL_ONLY,
        ),
    ]
    return board("inverter", "Inverter", panels, variable("plant", "pv"))


def controller():
    expected = {
        "Expected highest": 'max("expected_v_max_pu")',
        "Expected lowest": 'min("expected_v_min_pu")',
    }
    latency = {"Mean": 'mean("latency_s")', "Longest": 'max("latency_s")'}
    panels = [
        figure("Out of band", "s", latest("totals", 'last("out_of_band_s")'), NONE_IS_GOOD, 6),
        figure(
            "Out of band, uncontrolled",
            "s",
            latest("uncontrolled_totals", 'last("out_of_band_s")'),
            width=6,
        ),
        figure("Curtailed", KWH, latest("totals", 'last("curtailed_kwh")'), width=6),
        figure("Lost in the lines", KWH, latest("totals", 'last("loss_kwh")'), width=6),
        chart(
            "Reactive power, asked and delivered",
            KVAR,
            for_each("plant", "setpoint", 'mean("q_kvar")', THIS_PLANT, label="asked"),
            for_each("plant", "pv", 'mean("q_kvar")', THIS_PLANT, label="delivered"),
        ),
        chart(
            "Real power, limit and delivered",
            KW,
            for_each("plant", "setpoint", 'mean("p_limit_kw")', THIS_PLANT, label="limit"),
            for_each("plant", "pv", 'mean("p_kw")', THIS_PLANT, label="delivered"),
            about="A controller that curtails through P(U), as `optimal` does, sends no limit.",
        ),
        chart("Curtailment", KW, for_each("plant", "pv", CURTAILED, THIS_PLANT)),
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
            over_time(
                "uncontrolled_figures", {f"{k}, uncontrolled": v for k, v in EXTREMES.items()}
            ),
            about="In a fast run, the uncontrolled day may fall behind.",
        ),
        timeline("Commanded by", for_each("plant", "pv", 'last("commander")', THIS_PLANT)),
        voltage_chart(
            "Voltage, reported and true",
            for_each("plant", "reported_pv", 'mean("v_pu")', THIS_PLANT, label="reported"),
            for_each("plant", "pv", 'mean("v_pu")', THIS_PLANT, label="true"),
            about=BAD_LINKS_ONLY,
        ),
        chart(
            "Age of the measurements",
            "s",
            for_each("plant", "reported_pv", 'max("age_s")', THIS_PLANT),
            over_time("feeder", {"Buses": 'max("bus_age_s")'}),
            about=f"In simulated time. {BAD_LINKS_ONLY}",
        ),
        timeline(
            "Can the band be held?",
            over_time("controller", {"Band": 'min("holds_band")'}),
            words={0: ("not held", "red"), 1: ("held", "green")},
            about=OPTIMAL_ONLY,
        ),
        listing(
            "Binding limits",
            newest_rows(
                "controller", {"Step": '"step"', "Limits": '"binding"'}, "\"binding\" != ''"
            ),
            about=OPTIMAL_ONLY,
        ),
        listing(
            "What each plant does, and why",
            row_for_each("plant", "setpoint", {"Reason": 'last("why")'}, THIS_PLANT, "$timeFilter"),
            about=OPTIMAL_ONLY,
        ),
    ]
    return board("controller", "Controller", panels, every(variable("plant", "pv")))


def health():
    # A status is written only when it changes, so its panel looks further back than the rest.
    services = row_for_each("service", "service", {"Status": 'last("up")'})
    journal = {"Used": 'last("journal_bytes")', "Limit": 'last("limit_bytes")'}
    panels = [
        figure("Step", COUNT, latest("feeder", 'last("step")'), width=6),
        figure("Late steps", COUNT, latest("feeder", 'last("late_steps")'), NONE_IS_GOOD, 6),
        figure("Timeouts", COUNT, latest("feeder", 'last("timeouts")'), NONE_IS_GOOD, 6),
        figure(
            "Set aside", COUNT, latest("recorder", 'last("set_aside_messages")'), NONE_IS_GOOD, 6
        ),
        worded(
            listing("Services", services, about="The recorder cannot record its own absence."),
            {0: ("down", "red"), 1: ("up", "green")},
        ),
        chart("Lag behind the clock", "s", over_time("feeder", {"Lag": 'max("lag_s")'})),
        chart(
            "Waiting to be shipped",
            COUNT,
            over_time("recorder", {"Messages": 'max("waiting_messages")'}),
        ),
        chart("Journal", "decbytes", over_time("recorder", journal)),
        listing(
            "Warnings and alarms",
            newest_rows("event", EVENT_COLUMNS, "\"severity\" != 'info'"),
            width=24,
        ),
    ]
    return board("health", "Service health", panels)


ALL = (feeder, inverter, controller, health, stability)
