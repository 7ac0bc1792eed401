"""`voltroom study transient`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from voltroom.cli.options import Json, ReportFile
from voltroom.cli.output import Output
from voltroom.cli.scenario_flags import Overrides
from voltroom.cli.study import instant
from voltroom.cli.study.flags import Subject, names
from voltroom_simulator.base.errors import InputError

_AT_S = 1.0


@instant.with_flags
def transient(
    feeder: Subject,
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
    at: Annotated[float, Option(metavar="SECONDS", help="When these steps come.")] = _AT_S,
    duration: Annotated[
        float | None, Option(metavar="SECONDS", help="[default: 30 more than the last action]")
    ] = None,
    sample: Annotated[float, Option(metavar="SECONDS", help="Between plotted points.")] = 0.02,
    substep: Annotated[float | None, Option(metavar="SECONDS", help="Of the integration.")] = None,
    load_recovery: Annotated[float | None, Option(metavar="SECONDS", help="The loads' T.")] = None,
    report: ReportFile = Path("transient.html"),
    overrides: Overrides,
    as_json: Json = False,
) -> None:
    """Play one event with dynamics, and plot speed, torque, P, Q and voltage."""
    from voltroom_simulator.scenario.actions import parse_action
    from voltroom_studies.stability.transient import study_transient

    output = Output(as_json)
    dynamics = {"dynamics.substep_s": substep, "dynamics.load_recovery_s": load_recovery}
    settings = instant.open_scenario(feeder, overrides | dynamics)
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
    elif at != _AT_S:
        raise InputError("--at needs a step to time: --load-kw, --load-kvar or --output-kw.")
    result = study_transient(settings, duration, sample, names(buses) or (), report)
    first, last = result["initial_v_pu"], result["final_v_pu"]
    output.result(
        result, ["bus", "initial_v_pu", "final_v_pu"], ([b, first[b], last[b]] for b in last)
    )
    for event in result["events"]:
        output.say(f"{event['time_s']:7.2f} s  {event['message']}")
    outcome = result["outcome"].replace("_", " ")
    output.say(" ".join([*result["notes"], f"Outcome: {outcome}. Wrote {report}"]))
