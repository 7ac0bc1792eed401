"""`voltroom flow`."""

from typing import Annotated

from typer import Argument, Option

from voltroom.cli.options import Json, Kv
from voltroom.cli.output import Output


def flow(
    feeder: Annotated[
        str, Argument(help="ieee33, das15, pea51, heavy33, tahsai34, or a feeder file.")
    ],
    load_scale: Annotated[float, Option(help="A factor on every load.")] = 1.0,
    source_pu: Annotated[
        float | None, Option(help="The source's voltage.  [default: the file's, or 1]")
    ] = None,
    kv: Kv = None,
    as_json: Json = False,
) -> None:
    """Solve one power flow."""
    from voltroom_studies.planning.snapshot import power_flow

    output = Output(as_json)
    result = power_flow(feeder, load_scale, source_pu, kv)
    buses = result["buses"]
    rows = ((bus["id"], f"{bus['v_pu']:.5f}", f"{bus['angle_deg']:z.4f}") for bus in buses)
    output.result(result, ["bus", "v_pu", "angle_deg"], rows)
    lowest = min((bus for bus in buses if bus["v_pu"]), key=lambda bus: bus["v_pu"])
    output.say(
        f"Losses {result['loss_kw']:.2f} kW and {result['loss_kvar']:.2f} kvar. "
        f"Lowest voltage {lowest['v_pu']:.5f} pu, at bus {lowest['id']}."
    )
    if taps := result["taps"]:
        output.say(f"Taps: {', '.join(f'{name} {tap:+d}' for name, tap in taps.items())}.")
    for note in result["notes"]:
        output.say(f"Note: {note}")
