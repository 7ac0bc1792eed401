"""The trace, as an MQTT client hears it."""

import struct

import pytest

from rig.scenarios import plant
from rig.sunspec import Wire, address_of, fresh, put, scanned
from rig.waiting import until
from voltroom.protocols.modbus import trace

W, W_MAX_LIM_PCT, W_MAX_LIM_ENA = 40084, 40233, 40237  # as documented


class Heard:
    def __init__(self, watcher):
        self._watcher = watcher

    def requests(self, count):
        def listed():
            return [each for part in self._watcher.all("modbus") for each in part["requests"]]

        until(lambda: len(listed()) >= count)
        return listed()

    def writes(self, count):
        def listed():
            return [each for each in self.requests(0) if each.get("function") != 3]

        until(lambda: len(listed()) >= count)
        return listed()

    def device(self, name):
        devices = [each for part in self._watcher.all("modbus") for each in part["devices"]]
        return next((each for each in reversed(devices) if each["device"] == name), {})

    def limit_status(self):
        functions = self.device("pv1").get("functions", ())
        return {each["function"]: each["status"] for each in functions}.get("power limit")

    def totals(self):
        return [{}, *(part["totals"] for part in self._watcher.all("modbus"))][-1]


@pytest.fixture
def traced(live, watch):
    def start(**tables):
        feeder = live(**tables)
        return feeder, Heard(watch(feeder.mqtt_port))

    return start


@pytest.mark.parametrize("model_id", [705, 706, 126, 132])
def test_a_curve_outside_the_plants_limits_fails_in_the_registers_and_the_trace(traced, model_id):
    feeder, heard = traced(inverters={"curve_limits": "ieee1547"})
    model = fresh(scanned(feeder.modbus_port), model_id)
    if model_id > 700:
        put(model.Crv[1].Pt[0], V=50)
        put(model, AdptCrvReq=2, Ena=1)
    else:
        put(model.curve[1], V1=50)
        put(model, ActCrv=2, ModEna=1)
    model.read()
    assert model.AdptCrvRslt.value == 2 if model_id > 700 else model.ActCrv.value == 0
    last = heard.writes(2)[-1]
    assert last["status"] == "invalid_curve" and "0.5" in last["why"]


def test_each_request_is_listed_with_its_answer_in_names_and_values(traced):
    feeder, heard = traced()
    with Wire(feeder.modbus_port) as wire:
        client = "{}:{}".format(*wire.socket.getsockname())
        for _ in range(3):
            wire.read(W, 2)
        wire.write(W_MAX_LIM_PCT, 2500, 0, 0, 0, 1)
        wire.write(W, 7)
        wire.read(34, 2, unit=247)
        wire.ask(struct.pack(">BHH", 3, 40000, 2), unit=9)
    until(lambda: heard.totals() == {"reads": 5, "writes": 2, "refused": 2, "not_listed": 0})
    *reads, limit, read_only, bus, nobody = heard.requests(5)
    assert sum(each["times"] for each in reads) == 3
    assert (reads[0]["client"], reads[0]["device"], reads[0]["step"]) == (client, "pv1", 0)
    assert reads[0]["points"] == {"103.W": 800_000, "103.W_SF": 2}
    assert (limit["status"], limit["points"]["123.WMaxLimPct"]) == ("applied", 25)
    assert limit["data"] == "09c4 0000 0000 0000 0001"
    assert (read_only["exception"], read_only["why"]) == (2, "103.W, at 40084, is read-only.")
    assert bus["points"] == {"v_pu[17]": pytest.approx(feeder.state.v_pu[17])}
    assert (nobody["unit"], nobody["exception"]) == (9, 11)


def test_it_says_why_a_write_does_nothing(traced):
    pv = [plant(1, 1000, modbus={"profile": ["needs-enable", "lenient"]})]
    feeder, heard = traced(pv=pv)
    device = scanned(feeder.modbus_port)
    controls, curve = fresh(device, 123), fresh(device, 126).curve
    with Wire(feeder.modbus_port) as wire:
        writes = [
            (controls.WMaxLimPct, [2500], "not_enabled", "123.WMaxLim_Ena is 0"),
            (controls.WMaxLim_Ena, [1], "applied", ""),
            (controls.WMaxLimPct, [9000], "waiting_for_enable", "123.WMaxLim_Ena is written"),
            (controls.WMaxLim_Ena, [1], "not_binding", "900 kW"),
            (controls.WMaxLimPct, [10_001], "refused", "must be from 0 to 100"),
            (controls.WMaxLimPct_WinTms, [5], "no_effect", "does not use it"),
            (controls.VArMaxPct, [1000, 0, 0, 0, 0, 1, 1], "not_selected", "selects VArWMaxPct"),
            (controls.VArPct_Ena, [0, 0], "applied", "read-only or without a value: 123.WMaxLimP"),
            (curve[1].V1, [9000], "not_adopted", "126.ActCrv"),
            (curve[0].V1, [15_000], "invalid_curve", "its points must rise"),
            (device.models[705][0].Crv[1].ActPt, [1], "not_adopted", "705.AdptCrvReq"),
            (device.models[705][0].AdptCrvReq, [2], "invalid_curve", "ActPt is 1"),
            (controls.Conn, [0], "applied", ""),
            (controls.WMaxLim_Ena, [1], "plant_off", "123.Conn is 0"),
        ]
        for point, words, _, _ in writes:
            wire.write(address_of(point), *words)
    for entry, (_, _, status, why) in zip(heard.writes(len(writes)), writes, strict=True):
        assert entry["status"] == status and why in entry["why"], entry


def test_it_follows_a_function_that_is_overridden_lost_or_timed_out(traced):
    feeder, heard = traced(step_s=10)
    controls = fresh(scanned(feeder.modbus_port), 123)
    put(controls, WMaxLimPct=25, WMaxLimPct_RvrtTms=30, WMaxLim_Ena=1)
    until(lambda: heard.limit_status() == "applied")
    feeder.act("hold", plant="pv1", command={"q_kvar": 0})
    feeder.step()
    until(lambda: heard.limit_status() == "overridden")
    feeder.act("release", plant="pv1")
    feeder.step(3)
    until(lambda: heard.limit_status() == "reverted")
    assert "123.WMaxLimPct_RvrtTms, ran out after step 3" in heard.writes(3)[-1]["why"]
    feeder.act("link", direction="setpoints")
    put(controls, WMaxLim_Ena=1, WMaxLimPct=30)
    until(lambda: heard.limit_status() == "not_arrived")


def test_past_its_allowance_it_lists_no_reads_and_still_counts_every_write(traced, monkeypatch):
    monkeypatch.setattr(trace, "BURST_BYTES", 20_000)
    monkeypatch.setattr(trace, "BYTES_PER_S", 0)
    feeder, heard = traced()
    with Wire(feeder.modbus_port) as wire:
        for n in range(600):
            wire.read(40000 + n, 20)
        wire.write(W_MAX_LIM_ENA, 1)
        for n in range(500):
            wire.write(W_MAX_LIM_PCT, n if n % 100 else 20_000)
    until(lambda: heard.totals().get("writes") == 501)
    listed = heard.requests(0)
    assert heard.totals()["not_listed"] == 1101 - len(listed) > 600
    assert heard.writes(1)[0]["points"] == {"123.WMaxLim_Ena": 1}
    limit, enable = heard.device("pv1")["registers"]
    assert (limit["writes"], limit["refused"], limit["value"]) == (500, 5, 4.99)
    assert (enable["point"], enable["writes"]) == ("123.WMaxLim_Ena", 1)
