"""`voltroom console`."""

from voltroom.commands import options
from voltroom.commands.output import Output


def console(
    name: options.OnlyFeeder = None,
    mqtt: options.MqttUrl = None,
    http_port: options.HttpPort = None,
    http_host: options.HttpHost = "127.0.0.1",
    data_dir: options.DataDir = options.DEFAULT_DATA_DIR,
    as_json: options.Json = False,
) -> None:
    """Serve the page alone."""
    from voltroom.console.service import ConsoleService
    from voltroom.lifetime import run_until_signalled
    from voltroom.mqtt.address import broker_address

    output = Output(as_json)
    service = ConsoleService(broker_address(mqtt), name, http_host, http_port, name is not None)
    service.data_dir = data_dir
    output.say(f"Console  {service.url}")
    run_until_signalled(service.serve)
    output.figures("console", {"url": service.url})
