"""`voltroom study machines`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from voltroom.cli.options import Json, ReportFile
from voltroom.cli.output import Output
from voltroom.cli.scenario_flags import Overrides
from voltroom.cli.study import instant
from voltroom.cli.study.flags import Subject, names
from voltroom_simulator.base.errors import InputError

_COLUMNS = ("bus", "most_units", "most_units_in_band", "v_machine_pu", "v_min_pu", "slip", "pqvsi")


@instant.with_flags
def machines(
    feeder: Subject,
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
    kind: Annotated[str | None, Option(help="induction or synchronous.")] = None,
    rated_kw: Annotated[float | None, Option(help="One unit's rating.  [default: 1000]")] = None,
    capacitor_kvar: Annotated[float | None, Option(help="An induction unit's capacitor.")] = None,
    power_factor: Annotated[
        float | None, Option(help="A synchronous unit's; negative absorbs.")
    ] = None,
    v_pu: Annotated[float | None, Option(help="The voltage that synchronous units hold.")] = None,
    q_max_kvar: Annotated[float | None, Option(help="A synchronous unit's limit.")] = None,
    load_bus: Annotated[str | None, Option(help="Add as much load here as the units give.")] = None,
    load_power_factor: Annotated[float, Option(help="That load's; negative leads.")] = 1.0,
    max_units: Annotated[int, Option(min=1, max=10_000, help="Stop counting here.")] = 100,
    sun: instant.Sun = None,
    report: ReportFile = Path("machines.html"),
    overrides: Overrides,
    as_json: Json = False,
) -> None:
    """Find how many induction or synchronous generators a bus can take."""
    from voltroom_studies.stability.units import study_machines

    output = Output(as_json)
    if load_power_factor != 1 and load_bus is None:
        raise InputError("--load-power-factor needs --load-bus, where the load grows.")
    point = instant.open_point(feeder, overrides, sun)
    if machine is None and not buses and len(point.model.machines) == 1:
        machine = point.model.machines[0].id
    unit = {"kind": kind, "rated_kw": rated_kw, "capacitor_kvar": capacitor_kvar}
    unit |= {"power_factor": power_factor, "v_pu": v_pu, "q_max_kvar": q_max_kvar}
    result = study_machines(
        point, names(buses) or (), machine, unit, load_bus, load_power_factor, max_units, report
    )
    output.result(result, _COLUMNS, ([row[key] for key in _COLUMNS] for row in result["buses"]))
    output.say(" ".join([point.in_words(), *result["notes"]]))
    if result["most_units"] == max_units:
        output.say(f"Counting stopped at {max_units} units. Raise --max-units to go on.")
    output.say(f"Units are {result['kind']}, of {result['unit_kw']:,g} kW. Wrote {report}")
