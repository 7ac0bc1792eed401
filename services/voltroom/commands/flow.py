"""`voltroom flow`."""

from typing import Annotated

from typer import Argument, Option

from voltroom.commands.options import Json, Kv
from voltroom.commands.output import Output


def flow(
    feeder: Annotated[
        str, Argument(help="ieee33, das15, pea51, heavy33, tahsai34, or a feeder file.")
    ],
    load_scale: Annotated[float, Option(help="A factor on every load.")] = 1.0,
    source_pu: Annotated[float, Option(help="The source's voltage.")] = 1.0,
    kv: Kv = None,
    as_json: Json = False,
) -> None:
    """Solve one power flow."""
    from voltroom_studies.snapshot import power_flow

    output = Output(as_json)
    result = power_flow(feeder, load_scale, source_pu, kv)
    buses = result["buses"]
    rows = ((bus["id"], f"{bus['v_pu']:.5f}", f"{bus['angle_deg']:.4f}") for bus in buses)
    output.result(result, ["bus", "v_pu", "angle_deg"], rows)
    lowest = min(buses, key=lambda bus: bus["v_pu"])
    output.say(
        f"Losses {result['loss_kw']:.2f} kW and {result['loss_kvar']:.2f} kvar. "
        f"Lowest voltage {lowest['v_pu']:.5f} pu, at bus {lowest['id']}."
    )
