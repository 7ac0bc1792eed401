import asyncio

from rig.waiting import until
from voltroom.mqtt.address import broker_address
from voltroom.mqtt.link import Link


def test_a_changed_retained_message_keeps_its_place_and_outlives_the_broker(mosquitto, watch):
    early = watch(mosquitto.port)

    def heard_after_a_restart():
        mosquitto.stop()
        return watch(mosquitto.start().port).first("model")

    async def talk():
        link = Link(broker_address(mosquitto.url), "simulator", None)
        link.keep_retained("voltroom/a/model", b'{"n": 0}')
        async with link.open(on_failure=asyncio.Event()):
            link.publish("voltroom/a/state", b'{"n": 1}')
            link.keep_retained("voltroom/a/model", b'{"n": 2}')
            link.publish("voltroom/a/state", b'{"n": 3}')
            await asyncio.to_thread(until, lambda: len(early.heard) == 4 and not link.backlog)
            return await asyncio.to_thread(heard_after_a_restart)

    assert asyncio.run(talk()) == {"n": 2}
    assert [each.payload for each in early.heard[:4]] == [b'{"n": %d}' % n for n in range(4)]
