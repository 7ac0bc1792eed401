"""`voltroom run` and `voltroom simulate`: the commands that play a scenario live."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

from voltroom.commands import options
from voltroom.commands.output import Output, progress_bar
from voltroom.commands.scenario_flags import Overrides, live_scenario, with_scenario_flags
from voltroom_simulator.errors import InputError

if TYPE_CHECKING:
    from voltroom_simulator.simulation import Simulation


@with_scenario_flags
def run(
    scenario: options.ScenarioFile = None,
    *,
    overrides: Overrides,
    speed: options.Speed = None,
    timeout: options.Timeout = 5.0,
    controller: options.ControllerName = None,
    name: options.Name = None,
    mqtt: options.MqttUrl = None,
    mqtt_port: Annotated[
        int | None,
        Option(
            envvar="VOLTROOM_MQTT_PORT",
            min=0,
            max=65535,
            help="The embedded broker's port.  [default: 1883]",
        ),
    ] = None,
    influx: options.InfluxUrl = None,
    http_port: options.HttpPort = None,
    http_host: options.HttpHost = "127.0.0.1",
    data_dir: options.DataDir = options.DEFAULT_DATA_DIR,
    no_browser: Annotated[bool, Option("--no-browser", help="Do not open the page.")] = False,
    as_json: options.Json = False,
) -> None:
    """Run everything in one process: broker, simulator, controller, journal and page."""
    from voltroom.lifetime import run_until_signalled
    from voltroom.room import Room, RoomSettings
    from voltroom_simulator.simulation import Simulation

    output = Output(as_json)
    if mqtt and mqtt_port is not None:
        raise InputError("--mqtt-port is for the embedded broker. Give it or --mqtt, not both.")
    simulation = Simulation(live_scenario(scenario, overrides, name, controller, speed))
    settings = RoomSettings(data_dir, mqtt, mqtt_port, http_host, http_port, timeout, influx)
    with Room(simulation, settings) as room:
        _introduce(output, simulation, room.simulator.run_id)
        for label, address in room.addresses.items():
            output.say(f"  {label:<11} {address}")
        if not no_browser:
            room.open_browser()
        with progress_bar() as show:
            room.simulator.show_progress = show
            run_until_signalled(room.serve)
    output.figures("SUMMARY", room.simulator.summary())


@with_scenario_flags
def simulate(
    scenario: options.ScenarioFile = None,
    *,
    overrides: Overrides,
    speed: options.Speed = None,
    timeout: options.Timeout = 5.0,
    controller: options.ControllerName = None,
    name: options.Name = None,
    mqtt: options.MqttUrl = None,
    as_json: options.Json = False,
) -> None:
    """Run the simulator alone, against a broker."""
    from voltroom.lifetime import run_until_signalled
    from voltroom.mqtt.address import broker_address
    from voltroom.simulator_service import SimulatorService
    from voltroom_simulator.simulation import Simulation

    output = Output(as_json)
    simulation = Simulation(live_scenario(scenario, overrides, name, controller, speed))
    service = SimulatorService(simulation, broker_address(mqtt), timeout)
    _introduce(output, simulation, service.run_id)
    with progress_bar() as show:
        service.show_progress = show
        run_until_signalled(service.serve)
    output.figures("SUMMARY", service.summary())


def _introduce(output: Output, simulation: "Simulation", run_id: str) -> None:
    scenario, conditions = simulation.scenario, simulation.conditions
    pace = "lockstep" if scenario.speed is None else f"{scenario.speed:g}× real time"
    start = conditions.start.astimezone(conditions.weather.start.tzinfo)
    for line in (
        f"Voltroom run {run_id}. Ctrl-C stops it.",
        f"  Feeder      {scenario.feeder_name}: {len(simulation.model.feeder.bus_ids)} buses, "
        f"{len(scenario.pv)} plants of {simulation.model.plants.rated_kw.sum():,.0f} kW in all",
        f"  Weather     {conditions.weather.description}",
        f"  Time        {conditions.steps or 'endless'} steps of {scenario.step_s:g} s "
        f"from {start:%Y-%m-%d %H:%M %Z}, {pace}",
        f"  Controller  {scenario.controller.name}",
        *(f"  Note        {note}" for note in conditions.notes),
    ):
        output.say(line)
