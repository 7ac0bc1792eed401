"""`voltroom run` and `voltroom simulate`: the commands that play a scenario live."""

from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from voltroom.cli import live_options as live
from voltroom.cli import options
from voltroom.cli.output import Output, progress_bar
from voltroom.cli.scenario_flags import Overrides, live_scenario, with_scenario_flags
from voltroom.protocols.modbus.settings import ModbusSettings
from voltroom_simulator.base.errors import InputError

if TYPE_CHECKING:
    from voltroom.simulator.checkpoint import Checkpoint
    from voltroom_simulator.analysis.totals import Summary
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
        live.Transport, Option(help="How the built-in controller reaches the inverters.")
    ] = live.Transport.MQTT,
    name: options.Name = None,
    mqtt: options.MqttUrl = None,
    mqtt_port: live.MqttPort = None,
    mqtt_host: live.MqttHost = "127.0.0.1",
    modbus_port: live.ModbusPort = None,
    modbus_host: live.ModbusHost = None,
    modbus_serial: live.ModbusSerial = None,
    modbus_writers: live.ModbusWriters = None,
    influx: options.InfluxUrl = None,
    http_port: options.HttpPort = None,
    http_host: options.HttpHost = "127.0.0.1",
    data_dir: options.DataDir = options.DEFAULT_DATA_DIR,
    no_browser: Annotated[bool, Option("--no-browser", help="Do not open the page.")] = False,
    checkpoint: live.CheckpointFile = None,
    metrics_port: live.MetricsPort = None,
    metrics_host: live.MetricsHost = "127.0.0.1",
    log_format: live.LogFormat = live.Logs.TEXT,
    as_json: options.Json = False,
) -> None:
    """Run everything in one process: broker, simulator, controller, journal and page."""
    from voltroom.process.health import HealthServer
    from voltroom.process.lifetime import run_until_signalled
    from voltroom.runtime.all_in_one import AllInOneRunner, RunnerSettings

    output = Output(as_json, log_format.of("run"))
    if mqtt and mqtt_port is not None:
        raise InputError("--mqtt-port is for the embedded broker. Give it or --mqtt, not both.")
    simulation = _warmed_up(
        live_scenario(scenario, overrides, name, controller, speed), "controller"
    )
    settings = RunnerSettings(
        data_dir,
        mqtt_url=mqtt,
        mqtt_port=mqtt_port,
        mqtt_host=mqtt_host,
        http_host=http_host,
        http_port=http_port,
        timeout_s=timeout,
        influx_url=influx,
        modbus=ModbusSettings(modbus_host, modbus_port, modbus_serial, modbus_writers),
        controls_over_modbus=transport == live.Transport.MODBUS,
    )
    with (
        _opened(checkpoint) as kept,
        AllInOneRunner(simulation, replace(settings, checkpoint=kept)) as room,
    ):
        monitor = HealthServer("run", metrics_host, metrics_port, room.health)
        addresses = room.addresses | {"Health": monitor.address}
        _introduce(output, simulation, room.simulator.run_id, addresses)
        if not no_browser:
            room.open_browser()
        with progress_bar() as show:
            room.simulator.show_progress = show
            run_until_signalled(monitor.beside(room.serve))
    _conclude(output, simulation, room.simulator.summary())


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
    modbus_port: live.ModbusPort = None,
    modbus_host: live.ModbusHost = None,
    modbus_serial: live.ModbusSerial = None,
    modbus_writers: live.ModbusWriters = None,
    checkpoint: live.CheckpointFile = None,
    metrics_port: live.MetricsPort = None,
    metrics_host: live.MetricsHost = "127.0.0.1",
    log_format: live.LogFormat = live.Logs.TEXT,
    as_json: options.Json = False,
) -> None:
    """Run the simulator alone, against a broker. Any --modbus flag serves Modbus too."""
    import asyncio

    from voltroom.process.health import HealthServer
    from voltroom.process.lifetime import run_until_signalled
    from voltroom.protocols.modbus.endpoints import ModbusEndpoints
    from voltroom.protocols.mqtt.address import broker_address
    from voltroom.simulator.service import SimulatorService

    output = Output(as_json, log_format.of("simulate"))
    simulation = _warmed_up(live_scenario(scenario, overrides, name, controller, speed))
    broker = broker_address(mqtt)
    modbus = ModbusSettings(modbus_host, modbus_port, modbus_serial, modbus_writers)

    async def serve(stop: asyncio.Event) -> None:
        async with field.running(stop):
            await service.serve(stop)

    with ExitStack() as held:
        kept = held.enter_context(_opened(checkpoint))  # a standby waits here, and holds no port
        service = SimulatorService(simulation, broker, timeout, kept)
        served = None if modbus == ModbusSettings() else modbus
        field = held.enter_context(ModbusEndpoints(simulation, service, served))
        monitor = HealthServer("simulate", metrics_host, metrics_port, [service.health])
        addresses = field.addresses | {"Health": monitor.address}
        _introduce(output, simulation, service.run_id, addresses)
        service.show_progress = held.enter_context(progress_bar())
        run_until_signalled(monitor.beside(serve))
    _conclude(output, simulation, service.summary())


def _warmed_up(scenario: "Scenario", *other_parts: str) -> "Simulation":
    from voltroom.warm_up import warm_up_for
    from voltroom_simulator.simulation import Simulation

    warm_up_for(scenario, *other_parts)
    return Simulation(scenario)


def _opened(checkpoint: Path | None) -> AbstractContextManager["Checkpoint | None"]:
    from voltroom.simulator.checkpoint import Checkpoint

    return Checkpoint(checkpoint) if checkpoint else nullcontext()


def _conclude(output: Output, simulation: "Simulation", summary: "Summary") -> None:
    """Print the summary, and exit 1 unless the scenario's expectations are met."""
    from voltroom_simulator.analysis.expectations import verdicts

    judged = verdicts(simulation.scenario.expect, summary)
    # A run that was cut short must not pass a build. One with no end can only be stopped.
    is_cut_short = simulation.inputs.steps is not None and not simulation.finished
    passed = all(verdict.passed for verdict in judged) and not is_cut_short
    report = {"passed": passed, "expectations": [verdict._asdict() for verdict in judged]}
    output.result(summary | report if judged else summary, ["SUMMARY", ""], summary.items())
    for verdict in judged:
        output.say(f"{'PASS' if verdict.passed else 'FAIL'}  {verdict.message}")
    if judged and is_cut_short:
        output.say("FAIL  The run was stopped before its end.")
    if judged and not passed:
        raise Exit(1)


def _introduce(
    output: Output, simulation: "Simulation", run_id: str, addresses: dict[str, str]
) -> None:
    scenario, conditions = simulation.scenario, simulation.inputs
    pace = "lockstep" if scenario.speed is None else f"{scenario.speed:g}× real time"
    start = conditions.start.astimezone(conditions.weather.start.tzinfo)
    resumed = f", resumed after step {step}" if (step := simulation.state.step) else ""
    for line in (
        f"Voltroom run {run_id}{resumed}. Ctrl-C stops it.",
        f"  Feeder      {scenario.feeder_name}: {len(simulation.model.feeder.bus_ids)} buses, "
        f"{len(scenario.pv)} plants of {simulation.model.plants.rated_kw.sum():,.0f} kW in all",
        f"  Weather     {conditions.weather.description}",
        f"  Time        {conditions.steps or 'endless'} steps of {scenario.step_s:g} s "
        f"from {start:%Y-%m-%d %H:%M %Z}, {pace}",
        f"  Controller  {scenario.controller.name}",
        *(f"  Note        {note}" for note in conditions.notes),
        *(f"  {label:<11} {address}" for label, address in addresses.items()),
    ):
        output.say(line)
