"""`voltroom console`."""

from voltroom.cli import live_options as live
from voltroom.cli import options
from voltroom.cli.output import Output


def console(
    name: options.OnlyFeeder = None,
    mqtt: options.MqttUrl = None,
    http_port: options.HttpPort = None,
    http_host: options.HttpHost = "127.0.0.1",
    data_dir: options.DataDir = options.DEFAULT_DATA_DIR,
    metrics_port: live.MetricsPort = None,
    metrics_host: live.MetricsHost = "127.0.0.1",
    log_format: live.LogFormat = live.Logs.TEXT,
    as_json: options.Json = False,
) -> None:
    """Serve the page alone."""
    from voltroom.console.service import ConsoleService
    from voltroom.process.health import HealthServer
    from voltroom.process.lifetime import run_until_signalled
    from voltroom.protocols.mqtt.address import broker_address

    output = Output(as_json, log_format.of("console"))
    service = ConsoleService(broker_address(mqtt), name, http_host, http_port, name is not None)
    service.data_dir = data_dir
    monitor = HealthServer("console", metrics_host, metrics_port, [service.health])
    output.say(f"Console  {service.url}")
    output.say(f"Health   {monitor.address}")
    run_until_signalled(monitor.beside(service.serve))
    output.figures("console", {"url": service.url})
