"""`voltroom control`."""

from typing import Annotated

from typer import Option

from voltroom.commands import options
from voltroom.commands.output import Output


def control(
    controller: Annotated[
        str | None, Option(help="The control law. If left out, the one that the scenario names.")
    ] = None,
    name: options.OnlyFeeder = None,
    mqtt: options.MqttUrl = None,
    as_json: options.Json = False,
) -> None:
    """Run the controller alone. It learns the feeder from the broker."""
    from voltroom.controller_service import ControllerService
    from voltroom.lifetime import run_until_signalled
    from voltroom.mqtt.address import broker_address

    output = Output(as_json)
    service = ControllerService(broker_address(mqtt), name, controller)
    run_until_signalled(service.serve)
    output.figures("control", {"answers": service.answers})
