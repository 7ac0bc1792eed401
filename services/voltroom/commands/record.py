"""`voltroom record`."""

from voltroom.commands import options
from voltroom.commands.output import Output


def record(
    name: options.OnlyFeeder = None,
    mqtt: options.MqttUrl = None,
    influx: options.InfluxUrl = None,
    data_dir: options.DataDir = options.DEFAULT_DATA_DIR,
    as_json: options.Json = False,
) -> None:
    """Run the recorder alone: journal every state, setpoint and event, and ship them."""
    from voltroom.lifetime import run_until_signalled
    from voltroom.mqtt.address import broker_address
    from voltroom.recorder.journal import Journal
    from voltroom.recorder.service import RecorderService
    from voltroom.recorder.session import claim_session

    output = Output(as_json)
    address = broker_address(mqtt)
    with Journal(data_dir) as journal, claim_session(journal, address, name) as session:
        service = RecorderService(address, name, journal, influx, session)
        output.say(f"Journal  {journal.path}")
        run_until_signalled(service.serve)
    output.figures("record", {"messages": service.recorded})
