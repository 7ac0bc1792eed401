"""`voltroom study transient`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from voltroom.commands.options import Json, Kv, ReportFile
from voltroom.commands.output import Output
from voltroom.commands.study import instant
from voltroom_simulator.errors import InputError


def transient(
    scenario: instant.Subject,
    bus: Annotated[str | None, Option(help="Where a load steps, in place of the schedule.")] = None,
    kw: Annotated[float | None, Option(help="The load step's real power.")] = None,
    kvar: Annotated[float | None, Option(help="Its reactive power.")] = None,
    output_kw: Annotated[float | None, Option(help="What each unit of a machine steps to.")] = None,
    machine: Annotated[
        str | None, Option(metavar="ID", help="That machine.  [default: the only one]")
    ] = None,
    at: Annotated[float, Option(metavar="SECONDS", help="When these steps come.")] = 1.0,
    duration: Annotated[
        float | None, Option(metavar="SECONDS", help="[default: 30 more than the last action]")
    ] = None,
    sample: Annotated[float, Option(metavar="SECONDS", help="Between plotted points.")] = 0.02,
    substep: Annotated[float | None, Option(metavar="SECONDS", help="Of the integration.")] = None,
    load_recovery: Annotated[float | None, Option(metavar="SECONDS", help="The loads' T.")] = None,
    load_scale: instant.LoadScale = None,
    source_pu: instant.SourcePu = None,
    start: instant.Start = None,
    kv: Kv = None,
    report: ReportFile = Path("transient.html"),
    as_json: Json = False,
) -> None:
    """Play one event with dynamics, and plot speed, torque, P, Q and voltage."""
    from voltroom_simulator.actions import parse_action
    from voltroom_studies.stability.transient import study_transient

    output = Output(as_json)
    dynamics = {"dynamics.substep_s": substep, "dynamics.load_recovery_s": load_recovery}
    settings = instant.open_scenario(scenario, kv, load_scale, source_pu, start, dynamics)
    steps: list[dict[str, Any]] = []
    if kw is not None or kvar is not None:
        if bus is None:
            raise InputError("a load step needs --bus.")
        steps.append({"do": "load", "bus": bus, "kw": kw, "kvar": kvar})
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
    result = study_transient(settings, duration, sample, [bus] if bus else [], report)
    first, last = result["initial_v_pu"], result["final_v_pu"]
    output.result(
        result, ["bus", "initial_v_pu", "final_v_pu"], ([b, first[b], last[b]] for b in last)
    )
    for event in result["events"]:
        output.say(f"{event['time_s']:7.2f} s  {event['message']}")
    output.say(" ".join([*result["notes"], f"Outcome: {result['outcome']}. Wrote {report}"]))
