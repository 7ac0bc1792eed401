"""The studies of one operating point: `stability`, `machines`, `transient` and `harmonics`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from voltroom.cli.options import (
    FEEDER_FLAGS,
    FLAGS,
    FeederOrScenario,
    Overrides,
    ReportFile,
    harmonic_flags,
    names,
    number_flag,
    scenario_flags,
    text_flag,
)
from voltroom.cli.output import Output
from voltroom_simulator.base.errors import InputError

if TYPE_CHECKING:
    from voltroom_simulator.scenario.settings import Scenario
    from voltroom_studies.stability.operating_point import OperatingPoint

Irradiance = Annotated[
    float | None, Option(metavar="W/M2", help="Irradiance, in place of the weather's.")
]

_POINT_FLAGS = FEEDER_FLAGS | {"start": FLAGS["start"]}
PointFlags = Annotated[Overrides, scenario_flags(_POINT_FLAGS)]
HarmonicFlags = Annotated[Overrides, scenario_flags(harmonic_flags("harmonics.") | _POINT_FLAGS)]


def load_study_scenario(subject: str, overrides: Overrides) -> "Scenario":
    from voltroom_studies.closed_loop.subject import open_subject

    return open_subject(subject, overrides, feeder_defaults={"weather.ghi_w_m2": 0})


def load_operating_point(subject: str, overrides: Overrides, sun: float | None) -> "OperatingPoint":
    from voltroom_studies.stability.operating_point import operating_point

    if sun is not None and not 0 <= sun <= 2000:
        raise InputError(f"--sun must be 0 to 2000 W/m², and is {sun:g}.")
    return operating_point(load_study_scenario(subject, overrides), sun)


_BUS_COLUMNS = ("bus", "v_pu", "vsi", "nose_v_pu", "nose_vsi", "nose_participation")


def stability(
    feeder: FeederOrScenario,
    *,
    buses: Annotated[
        str | None, Option(metavar="A,B", help="Trace curves at these.  [default: the weakest]")
    ] = None,
    sun: Irradiance = None,
    report: ReportFile = Path("stability.html"),
    overrides: PointFlags,
    output: Output,
) -> None:
    """Trace P-V and Q-V curves through the nose, and rank the weak buses."""
    from voltroom_studies.stability.nose import study_stability

    point = load_operating_point(feeder, overrides, sun)
    result = study_stability(point, names(buses) or (), report)
    output.records(result, _BUS_COLUMNS, result["ranking"][:10])
    output.say(" ".join([point.in_words(), *result["notes"]]))
    output.say(
        f"It collapses at {result['collapse_load_scale']:.3f} times this load. The weakest bus is "
        f"{result['weakest_bus']}, and the critical branch {result['critical_branch']}."
    )
    output.say(f"Wrote {report}")


_UNIT_FLAGS = {
    "kind": text_flag("kind", "KIND", "induction or synchronous."),
    "rated_kw": number_flag("rated_kw", "KW", "One unit's rating.  [default: 1000]"),
    "capacitor_kvar": number_flag("capacitor_kvar", "KVAR", "An induction unit's capacitor."),
    "power_factor": number_flag("power_factor", "PF", "A synchronous unit's; negative absorbs."),
    "v_pu": number_flag("v_pu", "PU", "The voltage that synchronous units hold."),
    "q_max_kvar": number_flag("q_max_kvar", "KVAR", "A synchronous unit's limit."),
}


def machines(
    feeder: FeederOrScenario,
    *,
    buses: Annotated[
        str | None, Option(metavar="A,B", help="Try only these.  [default: all]")
    ] = None,
    machine: Annotated[
        str | None,
        Option(
            metavar="ID",
            help="Count units of this machine.  [default: with no --buses, its only one]",
        ),
    ] = None,
    unit: Annotated[Overrides, scenario_flags(_UNIT_FLAGS)],
    load_bus: Annotated[str | None, Option(help="Add as much load here as the units give.")] = None,
    load_power_factor: Annotated[float, Option(help="That load's; negative leads.")] = 1.0,
    max_units: Annotated[int, Option(min=1, max=10_000, help="Stop counting here.")] = 100,
    sun: Irradiance = None,
    report: ReportFile = Path("machines.html"),
    overrides: PointFlags,
    output: Output,
) -> None:
    """Find how many induction or synchronous generators a bus can take."""
    from voltroom_studies.stability.machines import study_machines

    if load_power_factor != 1 and load_bus is None:
        raise InputError("--load-power-factor needs --load-bus, where the load grows.")
    point = load_operating_point(feeder, overrides, sun)
    if machine is None and not buses and len(point.model.machines) == 1:
        machine = point.model.machines[0].id
    result = study_machines(
        point, names(buses) or (), machine, unit, load_bus, load_power_factor, max_units, report
    )
    columns = "bus", "most_units", "most_units_in_band", "v_machine_pu", "v_min_pu", "slip", "pqvsi"
    output.records(result, columns, result["buses"])
    output.say(" ".join([point.in_words(), *result["notes"]]))
    if result["most_units"] == max_units:
        output.say(f"Counting stopped at {max_units} units. Raise --max-units to go on.")
    output.say(f"Units are {result['kind']}, of {result['unit_kw']:,g} kW. Wrote {report}")


_DEFAULT_AT_S = 1.0
_DYNAMICS_FLAGS = {
    "substep": number_flag("dynamics.substep_s", "SECONDS", "Of the integration."),
    "load_recovery": number_flag("dynamics.load_recovery_s", "SECONDS", "The loads' T."),
}


def transient(
    feeder: FeederOrScenario,
    *,
    buses: Annotated[
        str | None, Option(metavar="A,B", help="Plot these, beside those of machines and steps.")
    ] = None,
    load_bus: Annotated[
        str | None, Option(help="Where a load steps, in place of the schedule.")
    ] = None,
    load_kw: Annotated[float | None, Option(help="The load step's real power.")] = None,
    load_kvar: Annotated[float | None, Option(help="Its reactive power.")] = None,
    output_kw: Annotated[float | None, Option(help="What each unit of a machine steps to.")] = None,
    machine: Annotated[
        str | None, Option(metavar="ID", help="That machine.  [default: the only one]")
    ] = None,
    at: Annotated[float, Option(metavar="SECONDS", help="When these steps come.")] = _DEFAULT_AT_S,
    duration: Annotated[
        float | None, Option(metavar="SECONDS", help="[default: 30 more than the last action]")
    ] = None,
    sample: Annotated[float, Option(metavar="SECONDS", help="Between plotted points.")] = 0.02,
    report: ReportFile = Path("transient.html"),
    overrides: Annotated[Overrides, scenario_flags(_DYNAMICS_FLAGS | _POINT_FLAGS)],
    output: Output,
) -> None:
    """Play one event with dynamics, and plot speed, torque, P, Q and voltage."""
    from voltroom_simulator.scenario.actions import parse_action
    from voltroom_studies.stability.transient import study_transient

    settings = load_study_scenario(feeder, overrides)
    steps: list[dict[str, Any]] = []
    if load_kw is not None or load_kvar is not None:
        if load_bus is None:
            raise InputError("a load step needs --load-bus.")
        steps.append({"do": "load", "bus": load_bus, "kw": load_kw, "kvar": load_kvar})
    elif load_bus is not None:
        raise InputError("--load-bus needs --load-kw or --load-kvar.")
    if output_kw is not None:
        if machine is None and len(settings.machine) != 1:
            raise InputError("--output-kw needs a scenario with one machine, or --machine.")
        name = machine or settings.machine[0].id
        steps.append({"do": "machine", "id": name, "output_kw": output_kw})
    elif machine is not None:
        raise InputError("--machine needs --output-kw.")
    if steps:
        schedule = tuple(parse_action(step | {"at_s": at}) for step in steps)
        settings = settings.model_copy(update={"schedule": schedule})
    elif at != _DEFAULT_AT_S:
        raise InputError("--at needs a step to time: --load-kw, --load-kvar or --output-kw.")
    result = study_transient(settings, duration, sample, names(buses) or (), report)
    first, last = result["initial_v_pu"], result["final_v_pu"]
    rows = ([bus, first[bus], last[bus]] for bus in last)
    output.result(result, ["bus", "initial_v_pu", "final_v_pu"], rows)
    for event in result["events"]:
        output.say(f"{event['time_s']:7.2f} s  {event['message']}")
    outcome = result["outcome"].replace("_", " ")
    output.say(" ".join([*result["notes"], f"Outcome: {outcome}. Wrote {report}"]))


def harmonics(
    feeder: FeederOrScenario,
    *,
    buses: Annotated[
        str | None, Option(metavar="A,B", help="Scan these.  [default: the worst, and capacitors']")
    ] = None,
    sun: Irradiance = None,
    report: ReportFile = Path("harmonics.html"),
    overrides: HarmonicFlags,
    output: Output,
) -> None:
    """Give harmonic spectra against their limits, and scan for resonances."""
    from voltroom_studies.stability.harmonics import study_harmonics

    point = load_operating_point(feeder, overrides, sun)
    result = study_harmonics(point, names(buses) or (), report)
    rows = ([row["bus"], f"{row['thd_pct']:.2f}"] for row in result["buses"][:10])
    output.result(result, ["bus", "thd_pct"], rows)
    output.say(" ".join([point.in_words(), *result["notes"]]))
    output.say(
        f"Over their limits: {result['buses_over_limit']} of {len(result['buses'])} buses, and "
        f"{result['plants_over_limit']} of {len(result['plants'])} plants."
    )
    for scan in result["scans"]:
        for peak in scan["resonances"]:
            output.say(
                f"Bus {scan['bus']} resonates at order {peak['order']:.2f}, "
                f"with {peak['z_ohm']:,.1f} Ω."
            )
    output.say(f"Wrote {report}")
