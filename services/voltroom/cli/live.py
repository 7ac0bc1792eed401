"""The commands that run live services: `run`, and one command for each service alone."""

import threading
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from voltroom.cli import options
from voltroom.cli.output import Output, progress_bar
from voltroom.cli.scenario_flags import Overrides, live_scenario, with_scenario_flags
from voltroom.protocols.modbus.settings import ModbusSettings
from voltroom_simulator.base.errors import InputError

if TYPE_CHECKING:
    from voltroom.runtime.builder import ServiceGroup
    from voltroom.simulator.checkpoint import Checkpoint
    from voltroom.simulator.service import SimulatorService
    from voltroom_simulator.scenario.settings import Scenario
    from voltroom_simulator.simulation import Simulation


@with_scenario_flags
def run(
    scenario: options.ScenarioFile = None,
    *,
    overrides: Overrides,
    speed: options.Speed = None,
    timeout: options.Timeout = 5.0,
    controller: options.ControllerName = None,
    transport: Annotated[
        options.Transport, Option(help="How the built-in controller reaches the inverters.")
    ] = options.Transport.MQTT,
    name: options.Name = None,
    mqtt: options.MqttUrl = None,
    mqtt_port: options.MqttPort = None,
    mqtt_host: options.MqttHost = "127.0.0.1",
    modbus_port: options.ModbusPort = None,
    modbus_host: options.ModbusHost = None,
    modbus_serial: options.ModbusSerial = None,
    modbus_writers: options.ModbusWriters = None,
    influx: options.InfluxUrl = None,
    http_port: options.HttpPort = None,
    http_host: options.HttpHost = "127.0.0.1",
    data_dir: options.DataDir = options.DEFAULT_DATA_DIR,
    no_browser: Annotated[bool, Option("--no-browser", help="Do not open the page.")] = False,
    checkpoint: options.CheckpointFile = None,
    metrics_port: options.MetricsPort = None,
    metrics_host: options.MetricsHost = "127.0.0.1",
    log_format: options.LogFormat = options.LogStyle.TEXT,
    as_json: options.Json = False,
) -> None:
    """Run everything in one process: broker, simulator, controller, journal and page."""
    from voltroom.runtime.builder import ServiceGroup
    from voltroom.simulator.service import SimulatorService

    output = Output(as_json, log_format.json_command("run"))
    if mqtt and mqtt_port is not None:
        raise InputError("--mqtt-port is for the embedded broker. Give it or --mqtt, not both.")
    simulation = _new_simulation(
        live_scenario(scenario, overrides, name, controller, speed), "controller"
    )
    feeder = simulation.scenario.feeder_name
    modbus = ModbusSettings(modbus_host, modbus_port, modbus_serial, modbus_writers)
    with (
        _open_checkpoint(checkpoint) as saved,
        ServiceGroup(mqtt, (mqtt_host, mqtt_port)) as services,
    ):
        page = services.add_console(feeder, data_dir, http_host, http_port, only_feeder=False)
        services.list_topics(feeder)
        simulator = SimulatorService(simulation, services.broker, timeout, saved)
        services.add_simulator(simulator, modbus)
        services.add_recorder(feeder, data_dir, influx)
        # Even beside a user's own controller, since an operator may pick a built-in one.
        address = services.modbus_server.address if transport == options.Transport.MODBUS else None
        services.add_controller(feeder, modbus=address)
        _answer_once(simulation)
        services.add_health_server("run", metrics_host, metrics_port)
        _print_start(output, simulator, services.addresses)
        if not no_browser:
            _open_browser(page.url)
        _play(services, simulator)
    _print_summary(output, simulator)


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
    modbus_port: options.ModbusPort = None,
    modbus_host: options.ModbusHost = None,
    modbus_serial: options.ModbusSerial = None,
    modbus_writers: options.ModbusWriters = None,
    checkpoint: options.CheckpointFile = None,
    metrics_port: options.MetricsPort = None,
    metrics_host: options.MetricsHost = "127.0.0.1",
    log_format: options.LogFormat = options.LogStyle.TEXT,
    as_json: options.Json = False,
) -> None:
    """Run the simulator alone, against a broker. Any --modbus flag serves Modbus too."""
    from voltroom.runtime.builder import ServiceGroup
    from voltroom.simulator.service import SimulatorService

    output = Output(as_json, log_format.json_command("simulate"))
    simulation = _new_simulation(live_scenario(scenario, overrides, name, controller, speed))
    modbus = ModbusSettings(modbus_host, modbus_port, modbus_serial, modbus_writers)
    with ServiceGroup(mqtt) as services:
        saved = services.enter_context(
            _open_checkpoint(checkpoint)
        )  # a standby waits here, with no port
        simulator = SimulatorService(simulation, services.broker, timeout, saved)
        services.add_simulator(simulator, None if modbus == ModbusSettings() else modbus)
        services.add_health_server("simulate", metrics_host, metrics_port)
        _print_start(output, simulator, services.addresses)
        _play(services, simulator)
    _print_summary(output, simulator)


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
    metrics_port: options.MetricsPort = None,
    metrics_host: options.MetricsHost = "127.0.0.1",
    log_format: options.LogFormat = options.LogStyle.TEXT,
    as_json: options.Json = False,
) -> None:
    """Run the controller alone. It learns the feeder from the broker."""
    from voltroom.protocols.modbus.address import TcpAddress, device_address
    from voltroom.runtime.builder import ServiceGroup
    from voltroom.warm_up import warm_up

    output = Output(as_json, log_format.json_command("control"))
    address = device_address(modbus, "--modbus") if modbus else None
    if not isinstance(address, TcpAddress | None) or (address and not name):
        raise InputError("--modbus needs HOST:PORT, and the feeder's --name.")
    with ServiceGroup(mqtt) as services:
        service = services.add_controller(name, controller, address)
        service.failover.seek_at_start = name
        services.add_health_server("control", metrics_host, metrics_port)
        warm_up("controller")
        _serve_alone(output, services)
    output.figures("control", {"answers": service.answers})


def record(
    name: options.OnlyFeeder = None,
    mqtt: options.MqttUrl = None,
    influx: options.InfluxUrl = None,
    data_dir: options.DataDir = options.DEFAULT_DATA_DIR,
    metrics_port: options.MetricsPort = None,
    metrics_host: options.MetricsHost = "127.0.0.1",
    log_format: options.LogFormat = options.LogStyle.TEXT,
    as_json: options.Json = False,
) -> None:
    """Run the recorder alone: journal every state, setpoint and event, and ship them."""
    from voltroom.runtime.builder import ServiceGroup

    output = Output(as_json, log_format.json_command("record"))
    with ServiceGroup(mqtt) as services:
        recorder = services.add_recorder(name, data_dir, influx)
        services.add_health_server("record", metrics_host, metrics_port)
        _serve_alone(output, services)
    output.figures("record", {"messages": recorder.recorded})


def console(
    name: options.OnlyFeeder = None,
    mqtt: options.MqttUrl = None,
    http_port: options.HttpPort = None,
    http_host: options.HttpHost = "127.0.0.1",
    data_dir: options.DataDir = options.DEFAULT_DATA_DIR,
    metrics_port: options.MetricsPort = None,
    metrics_host: options.MetricsHost = "127.0.0.1",
    log_format: options.LogFormat = options.LogStyle.TEXT,
    as_json: options.Json = False,
) -> None:
    """Serve the page alone."""
    from voltroom.runtime.builder import ServiceGroup

    output = Output(as_json, log_format.json_command("console"))
    with ServiceGroup(mqtt) as services:
        page = services.add_console(name, data_dir, http_host, http_port, name is not None)
        services.add_health_server("console", metrics_host, metrics_port)
        _serve_alone(output, services)
    output.figures("console", {"url": page.url})


def _new_simulation(scenario: "Scenario", *other_parts: str) -> "Simulation":
    from voltroom.warm_up import warm_up_for
    from voltroom_simulator.simulation import Simulation

    warm_up_for(scenario, *other_parts)
    return Simulation(scenario)


def _open_checkpoint(checkpoint: Path | None) -> AbstractContextManager["Checkpoint | None"]:
    from voltroom.simulator.checkpoint import Checkpoint

    return Checkpoint(checkpoint) if checkpoint else nullcontext()


def _answer_once(simulation: "Simulation") -> None:
    """Load the controller's compiled code now, by a trial answer, and not in the first step."""
    from voltroom_controllers.base import answer
    from voltroom_controllers.registry import EXTERNAL, make_controller

    if (settings := simulation.scenario.controller).name != EXTERNAL:
        answer(make_controller(settings, simulation.model), simulation.state)


def _open_browser(url: str) -> None:
    """Open the page, unless the only browser is one that would take over the terminal."""
    import webbrowser

    try:
        browser = webbrowser.get()
    except webbrowser.Error:
        return
    if type(browser) not in (webbrowser.GenericBrowser, webbrowser.Elinks):
        threading.Thread(target=browser.open, args=[url], daemon=True).start()


def _play(services: "ServiceGroup", simulator: "SimulatorService") -> None:
    from voltroom.process.lifetime import run_until_signalled

    with progress_bar() as simulator.show_progress:
        run_until_signalled(services.serve)


def _serve_alone(output: Output, services: "ServiceGroup") -> None:
    """Print where the group's one service is, and run it until a signal stops it."""
    from voltroom.process.lifetime import run_until_signalled

    for label, address in services.addresses.items():
        output.say(f"{label:<8} {address}")
    run_until_signalled(services.serve)


def _print_summary(output: Output, simulator: "SimulatorService") -> None:
    """Print the summary, and exit 1 unless the scenario's expectations are met."""
    from voltroom_simulator.analysis.expectations import verdicts

    simulation, summary = simulator.simulation, simulator.summary()
    results = verdicts(simulation.scenario.expect, summary)
    # A run that was cut short must not pass a build. One with no end can only be stopped.
    is_cut_short = simulation.inputs.steps is not None and not simulation.finished
    passed = all(verdict.passed for verdict in results) and not is_cut_short
    report = {"passed": passed, "expectations": [verdict._asdict() for verdict in results]}
    output.result(summary | report if results else summary, ["SUMMARY", ""], summary.items())
    for verdict in results:
        output.say(f"{'PASS' if verdict.passed else 'FAIL'}  {verdict.message}")
    if results and is_cut_short:
        output.say("FAIL  The run was stopped before its end.")
    if results and not passed:
        raise Exit(1)


def _print_start(output: Output, simulator: "SimulatorService", addresses: dict[str, str]) -> None:
    """Print what is about to be played, and where it is served."""
    simulation = simulator.simulation
    scenario, inputs = simulation.scenario, simulation.inputs
    pace = "lockstep" if scenario.speed is None else f"{scenario.speed:g}× real time"
    start = inputs.start.astimezone(inputs.weather.start.tzinfo)
    resumed = f", resumed after step {step}" if (step := simulation.state.step) else ""
    for line in (
        f"Voltroom run {simulator.run_id}{resumed}. Ctrl-C stops it.",
        f"  Feeder      {scenario.feeder_name}: {len(simulation.model.feeder.bus_ids)} buses, "
        f"{len(scenario.pv)} plants of {simulation.model.plants.rated_kw.sum():,.0f} kW in all",
        f"  Weather     {inputs.weather.description}",
        f"  Time        {inputs.steps or 'endless'} steps of {scenario.step_s:g} s "
        f"from {start:%Y-%m-%d %H:%M %Z}, {pace}",
        f"  Controller  {scenario.controller.name}",
        *(f"  Note        {note}" for note in inputs.notes),
        *(f"  {label:<11} {address}" for label, address in addresses.items()),
    ):
        output.say(line)
