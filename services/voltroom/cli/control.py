"""`voltroom control`."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

from voltroom.cli import live_options as live
from voltroom.cli import options
from voltroom.cli.output import Output
from voltroom_simulator.base.errors import InputError

if TYPE_CHECKING:
    from voltroom.controller.over_modbus import ModbusController
    from voltroom.protocols.mqtt.address import BrokerAddress


def control(
    controller: Annotated[
        str | None, Option(help="The control law. If left out, the one that the scenario names.")
    ] = None,
    name: options.OnlyFeeder = None,
    mqtt: options.MqttUrl = None,
    modbus: Annotated[
        str | None,
        Option(metavar="HOST:PORT", help="Control this simulator over Modbus. Needs --name."),
    ] = None,
    metrics_port: live.MetricsPort = None,
    metrics_host: live.MetricsHost = "127.0.0.1",
    log_format: live.LogFormat = live.Logs.TEXT,
    as_json: options.Json = False,
) -> None:
    """Run the controller alone. It learns the feeder from the broker."""
    from voltroom.controller.service import MqttController
    from voltroom.process.health import HealthServer
    from voltroom.process.lifetime import run_until_signalled
    from voltroom.protocols.mqtt.address import broker_address
    from voltroom.warm_up import warm_up

    output = Output(as_json, log_format.of("control"))
    broker = broker_address(mqtt)
    service = (
        _over_modbus(broker, name, modbus, controller)
        if modbus
        else MqttController(broker, name, controller)
    )
    service.failover.seek_at_start = name
    monitor = HealthServer("control", metrics_host, metrics_port, [service.health])
    warm_up("controller")
    output.say(f"Health  {monitor.address}")
    run_until_signalled(monitor.beside(service.serve))
    output.figures("control", {"answers": service.answers})


def _over_modbus(
    broker: "BrokerAddress", feeder: str | None, modbus: str, controller: str | None
) -> "ModbusController":
    from voltroom.controller.over_modbus import ModbusController
    from voltroom.protocols.modbus.address import TcpAddress, device_address
    from voltroom_controllers.registry import EXTERNAL, check_name

    address = device_address(modbus, "--modbus")
    if not feeder or not isinstance(address, TcpAddress):
        raise InputError("--modbus needs HOST:PORT, and the feeder's --name.")
    if controller == EXTERNAL:
        raise InputError('"external" is your own program. Run it in place of this command.')
    if controller:
        check_name(controller)
    return ModbusController(broker, feeder, address, controller)
