"""Services that follow a whole broker let go of a feeder whose retained model is cleared."""

import asyncio

from rig.scenarios import simulate, steady
from rig.waiting import until
from voltroom import messages
from voltroom.console import feeders
from voltroom.process.lifetime import running
from voltroom.protocols.mqtt.address import broker_address
from voltroom.recorder.journal import Journal
from voltroom.recorder.service import RecorderService


def test_a_cleared_feeder_keeps_no_connection_and_no_place(mosquitto, watch, tmp_path, monkeypatch):
    monkeypatch.setattr(feeders, "MAX_FEEDERS", 1)
    watcher = watch(mosquitto.port, ["voltroom/+/status/+"])
    broker, model = broker_address(mosquitto.url), messages.encode_model("r", simulate(steady()))

    def script(console):
        for payload, status in ((model, "up"), (b"", "down")):
            watcher.publish("voltroom/old/model", payload, retain=True)
            for service in ("console", "recorder"):
                watcher.first(f"old/status/{service}", status=status)
        watcher.publish("voltroom/new/model", model, retain=True)
        until(lambda: "new" in console.by_name)

    async def serve(journal):
        console = feeders.Feeders(broker, None, False)
        recorder, failed = RecorderService(broker, None, journal), asyncio.Event()
        async with console.link.open(failed), running(recorder.serve, failed):
            await asyncio.to_thread(script, console)
            assert console.names() == ["new"]

    with Journal(tmp_path) as journal:
        asyncio.run(serve(journal))
