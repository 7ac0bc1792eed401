"""`voltroom record`."""

from voltroom.cli import live_options as live
from voltroom.cli import options
from voltroom.cli.output import Output


def record(
    name: options.OnlyFeeder = None,
    mqtt: options.MqttUrl = None,
    influx: options.InfluxUrl = None,
    data_dir: options.DataDir = options.DEFAULT_DATA_DIR,
    metrics_port: live.MetricsPort = None,
    metrics_host: live.MetricsHost = "127.0.0.1",
    log_format: live.LogFormat = live.Logs.TEXT,
    as_json: options.Json = False,
) -> None:
    """Run the recorder alone: journal every state, setpoint and event, and ship them."""
    from voltroom.process.health import HealthServer
    from voltroom.process.lifetime import run_until_signalled
    from voltroom.protocols.mqtt.address import broker_address
    from voltroom.recorder.journal import Journal
    from voltroom.recorder.service import RecorderService, claim_session

    output = Output(as_json, log_format.of("record"))
    address = broker_address(mqtt)
    with Journal(data_dir) as journal, claim_session(journal, address, name) as session:
        service = RecorderService(address, name, journal, influx, session)
        monitor = HealthServer("record", metrics_host, metrics_port, [service.health])
        output.say(f"Journal  {journal.path}")
        output.say(f"Health   {monitor.address}")
        run_until_signalled(monitor.beside(service.serve))
    output.figures("record", {"messages": service.recorded})
