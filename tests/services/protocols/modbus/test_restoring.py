"""A real device is left as it was found, however the run ends."""

import asyncio
import json
import random
import signal

import pytest
from pytest import approx

from rig import scenarios
from rig.hardware import VOLT_VAR, VOLT_WATT, hold, let_it_poll, plant_of, release, told
from rig.inverters import (
    Fronius,
    Ieee1547,
    Inverter,
    Kaco,
    Kostal,
    LimitOnly,
    Refusal,
    Sma,
    WriteOnlySma,
)
from rig.sunspec import Wire, fresh, put, scanned
from rig.waiting import until
from voltroom import read_run
from voltroom.process.lifetime import running
from voltroom.protocols.modbus.address import TcpAddress
from voltroom.runtime.builder import ServiceGroup

BUDGET = 20  # as the manual states it
MOCKS = [
    (Inverter, {"longest_read": 20}),
    (LimitOnly, {}),
    (Sma, {}),
    (Kaco, {}),
    (WriteOnlySma, {}),
    (WriteOnlySma, {"refuses": True}),
    (Fronius, {"values": {"123.WMaxLimPct": 7000, "123.WMaxLim_Ena": 1}}),
    (Kostal, {}),
    (Ieee1547, {}),
]


def random_command(rng):
    def curve(y_name, low, high):
        v_pu = sorted(rng.sample(range(940, 1100, 5), rng.randint(2, 5)))
        ys = sorted((rng.uniform(low, high) for _ in v_pu), reverse=True)
        return {"v_pu": [v / 1000 for v in v_pu], y_name: ys, "response_s": rng.randint(1, 9)}

    reactive = [
        {},
        {"q_kvar": rng.uniform(-600, 600), "priority": rng.choice("pq")},
        {"power_factor": rng.choice([-1, 1]) * rng.uniform(0.8, 1)},
        {"volt_var": curve("q_kvar", -450, 450)},
        {"volt_var": curve("q_kvar", -450, 450), "q_of_available": True},
        {"watt_var": {"p_kw": [200, 1000], "q_kvar": [0, rng.uniform(-400, 0)]}},
    ]
    command = rng.choice(reactive)
    for name, value, chance in (
        ("p_limit_kw", rng.uniform(0, 1100), 0.6),
        ("volt_watt", curve("p_kw", 0, 1000), 0.4),
        ("connected", False, 0.2),
    ):
        command |= {name: value} if rng.random() < chance else {}
    return command


def random_actions(rng, buses):
    for bus in buses:
        command = random_command(rng)
        action = {"do": "hold", "command": command} if rng.random() < 0.85 else {"do": "release"}
        yield action | {"plant": f"pv{bus}"}


def saved_files(state_folder):
    return list(state_folder.glob("voltroom/devices/*.json"))


@pytest.mark.parametrize(
    ("seed", "ending"),
    [(1, "release"), (2, "exit"), (3, signal.SIGTERM), (4, signal.SIGKILL)],
    ids=lambda each: getattr(each, "name", None),
)
def test_random_commands_leave_every_register_as_it_was(
    live, inverter, voltroom, state_folder, seed, ending
):
    rng = random.Random(seed)
    devices = {bus: inverter(kind, **habits) for bus, (kind, habits) in enumerate(MOCKS, 3)}
    budgets = {bus: rng.choice([BUDGET, BUDGET, 3, 6]) for bus in devices}
    pv = [
        plant_of(
            device,
            bus,
            timeout_s=60,
            poll_s=0.01 if isinstance(ending, str) else 0.05,  # the others step every 0.1 s
            **{} if budgets[bus] == BUDGET else {"write_budget": budgets[bus]},
        )
        for bus, device in devices.items()
    ]
    if isinstance(ending, str):
        feeder = live(pv=pv, step_s=1)
        for _ in range(20):
            for action in random_actions(rng, devices):
                feeder.act(**action)
            feeder.step()
            let_it_poll(devices[3], rng.randint(1, 3))
        assert any(device.changed() for device in devices.values())
        if ending == "release":
            for bus in devices:
                release(feeder, bus)

            def is_released(bus):
                """A small budget may leave the limit's switch on until the exit."""
                switches = {"123.WMaxLim_Ena", "704.WMaxLimPctEna"}
                return devices[bus].changed().keys() <= (
                    switches if budgets[bus] < BUDGET else set()
                )

            until(lambda: all(map(is_released, devices)))
        feeder.__exit__()
    else:
        schedule = [
            action | {"at_s": n / 10} for n in range(100) for action in random_actions(rng, devices)
        ]
        tables = scenarios.steady(pv=pv, step_s=0.1, schedule=schedule)
        run = voltroom.run(scenarios.write(voltroom.folder, tables), "--controller", "none")
        run.printed("Devices ")
        until(lambda: sum(device.writes.total() for device in devices.values()) > 500, 120)
        run.popen.send_signal(ending)
        if ending == signal.SIGKILL:
            run.wait()
            assert any(device.changed() for device in devices.values())
            live(pv=pv, step_s=1)  # which has restored them once it has started
        else:
            assert run.result()["points_not_restored"] == 0
    for bus, device in devices.items():
        assert device.written() and not device.changed(), type(device)
        assert max(device.flash_writes().values(), default=0) <= budgets[bus], type(device)
        assert not device.complaints and not device.needless_writes, type(device)
    assert devices[9].w == 7000 and not saved_files(state_folder)


def test_each_register_is_on_disk_before_it_is_written(live, inverter, state_folder):
    device, unsaved = inverter(Sma), []

    def check(names):
        (file,) = saved_files(state_folder)
        saved = json.loads(file.read_text())
        assert saved["version"] == 1
        unsaved.extend(
            {name.replace("curve2", "curve[2]") for name in names} - saved["points"].keys()
        )

    device.on_write = check
    feeder = live(pv=[plant_of(device)], step_s=1)
    hold(feeder, connected=False, p_limit_kw=300, volt_var=VOLT_VAR)
    until(lambda: device["126.ActCrv"] == 2)
    assert not unsaved


def limited(live, device, **keys):
    feeder = live(pv=[plant_of(device, **keys)], step_s=1)
    hold(feeder, p_limit_kw=300)
    until(lambda: device.w == 3000)
    return feeder


def test_the_budget_is_kept_until_the_user_raises_it(live, inverter):
    device = inverter(Sma)
    feeder = live(pv=[plant_of(device, write_budget=3)], step_s=1)
    hold(feeder, q_kvar=-100)
    until(lambda: device.var == -1000)
    release(feeder)
    until(lambda: not device.changed())
    hold(feeder, q_kvar=-100, connected=False)
    assert "budget of 3 writes, which external.write_budget raises" in told(
        feeder, "device_refused"
    )
    assert device.w == 0 and device.writes["123.VArPct_Ena"] == 2


@pytest.mark.parametrize("kind", [Sma, Kaco, WriteOnlySma, Ieee1547])
def test_a_limit_is_never_lost_to_the_budget(live, inverter, kind):
    device = inverter(kind, values={} if kind is WriteOnlySma else {"123.WMaxLimPct": 2000})
    feeder = live(pv=[plant_of(device, write_budget=4)], step_s=1)
    for cycle in range(4):
        hold(feeder, p_limit_kw=300)
        until(lambda: device.w == 3000)
        release(feeder)
        until(lambda: device.w == 8000 and (cycle or not device.changed()))  # noqa: B023
    assert "stays switched on at 100 %" in told(feeder, "device_restored")
    assert not [value for name, value in device.changed().items() if "Tms" in name]
    feeder.__exit__()
    assert not device.changed() and max(device.flash_writes().values()) == 4


def test_what_is_not_restored_at_exit_is_in_the_journal(inverter, voltroom):
    device = inverter(Sma)
    schedule = [{"at_s": 1, "do": "hold", "plant": "pv17", "command": {"p_limit_kw": 300}}]
    pv = [plant_of(device, poll_s=0.1, restore_timeout_s=0)]
    file = scenarios.write(voltroom.folder, scenarios.steady(pv=pv, step_s=0.2, schedule=schedule))
    run = voltroom.run(file, "--controller", "none", "--data-dir", voltroom.folder / "data")
    until(lambda: device.w == 3000, 120)
    device.unplug()
    run.stop(signal.SIGHUP)
    recorded = read_run(data_dir=voltroom.folder / "data")
    (message,) = recorded.events.query("kind == 'device_not_restored'").message
    assert "123.WMaxLimPct = 100" in message and recorded.summary["points_not_restored"] == 2
    assert device.written() == ["123.WMaxLimPct", "123.WMaxLim_Ena"]  # and nothing for `none`


def test_a_device_that_returns_during_the_exit_is_restored(live, inverter, monkeypatch):
    feeder = limited(live, device := inverter(Sma))
    device.unplug()
    monkeypatch.setattr(
        "voltroom.protocols.modbus.client.session.log.warning",
        lambda *_: device.listen(device.port),
    )
    feeder.__exit__()
    assert not device.changed()


def test_a_device_that_is_unreachable_at_exit_is_named_and_restored_later(live, inverter):
    feeder = limited(live, device := inverter(Sma), restore_timeout_s=0)
    device.unplug()
    feeder.__exit__()
    assert "123.WMaxLimPct = 100" in told(feeder, "device_not_restored")
    assert feeder.summary()["points_not_restored"] == 2
    device.listen(device.port)
    later = live(pv=[plant_of(device) | {"controlled": False}], step_s=1)
    assert not device.changed() and "an earlier run" in told(later, "device_restored")
    limited(live, device)  # a run that only reads has let go of it


def test_a_write_only_limit_is_restored_if_the_run_ends_before_its_answer(live, inverter):
    feeder = limited(live, device := inverter(WriteOnlySma))
    hold(feeder)
    until(lambda: device.w == 8000)
    device.on_write = lambda names: device.hang_up()
    hold(feeder, p_limit_kw=100)
    until(lambda: device.w == 1000)
    device.on_write = lambda names: None
    feeder.__exit__()
    assert not device.changed()


def test_a_restoring_write_that_never_arrived_is_not_held_against_the_budget(live, inverter):
    feeder = limited(live, device := inverter(Sma), write_budget=2, timeout_s=0.5)

    def lose_the_request(names):
        device.on_write = lambda names: None
        device.hang_up()
        raise Refusal(4)

    device.on_write = lose_the_request
    feeder.__exit__()
    assert not device.changed() and device.writes["123.WMaxLim_Ena"] == 2


def test_a_register_that_refuses_its_value_is_named_and_blocks_no_other(live, inverter):
    feeder = limited(live, device := inverter(Kaco))

    def refuse(names):
        if "123.WMaxLimPct_RvrtTms" in names:
            raise Refusal(3)

    device.on_write = refuse
    feeder.__exit__()
    assert device.changed() == {"123.WMaxLimPct_RvrtTms": 60}
    assert "It had 123.WMaxLimPct_RvrtTms = 0. " in told(feeder, "device_not_restored")


def test_a_scale_factor_that_changes_does_not_change_what_is_restored(live, inverter):
    feeder = limited(live, device := inverter(Inverter, values={"123.WMaxLimPct": 9000}))
    device.update({"123.WMaxLimPct_SF": 0, "123.WMaxLimPct": 30})
    feeder.__exit__()
    assert device["123.WMaxLimPct"] == 90


def test_a_replaced_device_never_gets_the_old_ones_registers(live, inverter, state_folder):
    feeder = limited(live, old := inverter(Sma, values={"123.WMaxLimPct": 9000}))
    old.unplug()
    new = inverter(Sma, serial="815", port=old.port)
    until(lambda: new.w == 3000)
    feeder.__exit__()
    assert not new.changed() and "no. 4711, is not restored" in told(feeder, "device_not_restored")
    later = live(pv=[plant_of(new)], step_s=1)
    assert "A run left SMA X10 no. 4711 changed" in told(later, "device_not_restored")
    assert not new.changed() and len(saved_files(state_folder)) == 1


def test_a_second_run_only_reads_until_the_first_has_ended(live, inverter):
    first = limited(live, device := inverter(Sma))
    second = live(pv=[plant_of(device, address=f"localhost:{device.port}")], step_s=1)
    hold(second, p_limit_kw=500)
    assert "another run" in told(second, "device_refused") and second.step().p_kw[0] == approx(300)
    first.__exit__()
    hold(second, p_limit_kw=600)
    until(lambda: device.w == 6000)
    second.__exit__()
    assert not device.changed()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('{"version": 2}', "a later Voltroom"),
        ('{"version": 1, "poi', "cannot be read"),
        ("[]", "cannot be read"),
    ],
)
def test_a_saved_file_that_cannot_be_read_is_kept_and_nothing_is_written(
    live, inverter, state_folder, content, cause
):
    feeder = limited(live, device := inverter(Sma))
    (file,) = saved_files(state_folder)
    feeder.__exit__()
    file.write_text(content)
    device.requests.clear()
    feeder = live(pv=[plant_of(device)], step_s=1)
    hold(feeder, p_limit_kw=300)
    let_it_poll(device)
    assert cause in told(feeder, "device_refused")
    feeder.__exit__()
    assert not device.written() and file.read_text() == content


def test_a_file_of_version_1_is_restored(live, inverter, state_folder):
    device = inverter(Sma, values={"123.Conn": 0, "123.WMaxLimPct": 100})
    feeder = live(pv=[plant_of(device)], step_s=1)
    hold(feeder, p_limit_kw=300)
    (file,) = until(lambda: saved_files(state_folder))
    feeder.__exit__()
    file.write_text("""{"version": 1, "address": "tcp://192.168.1.40:502", "unit": 126,
        "manufacturer": "SMA", "model": "X10", "serial_number": "4711",
        "points": {"123.Conn": 1, "123.WMaxLimPct": 70.5}, "assumed": []}""")
    live(pv=[plant_of(device)], step_s=1)
    assert device.changed() == {"123.Conn": 1, "123.WMaxLimPct": 7050}


def test_nothing_is_written_if_the_registers_cannot_be_saved(live, inverter, state_folder):
    state_folder.write_text("a file where the folder should be")
    feeder = live(pv=[plant_of(device := inverter(Sma))], step_s=1)
    hold(feeder, p_limit_kw=300)
    assert "cannot be saved" in told(feeder, "device_refused") and not device.written()


@pytest.mark.parametrize("kind", [Sma, Fronius, Ieee1547])
def test_a_dry_run_lists_the_writes_of_a_real_one_and_makes_none(
    live, inverter, state_folder, kind
):
    real, dry = inverter(kind), inverter(kind)
    feeder = live(pv=[plant_of(real, 16), plant_of(dry, dry_run=True)], step_s=1)
    command = {"p_limit_kw": 300, "q_kvar": -100} | (
        {} if kind is Fronius else {"volt_watt": VOLT_WATT}
    )

    def listed():
        events = [each for each in list(feeder.events) if each.kind == "device_dry_run"]
        return [each.details["point"].replace("[", "").replace("]", "") for each in events]

    for bus in (16, 17):
        hold(feeder, bus, **command)
    until(lambda: real.var == -1000 and listed() == real.written())
    assert len(saved_files(state_folder)) == 1
    feeder.__exit__()
    assert listed() == real.written() and not dry.written()
    assert feeder.summary()["dry_run_writes"] == len(listed())


def test_a_limit_from_a_modbus_controller_brings_none_of_the_plants_own_curves(live, inverter):
    feeder = live(pv=[plant_of(device := inverter(Sma))], step_s=1)
    put(fresh(scanned(feeder.modbus_port), 123), WMaxLimPct=30, WMaxLim_Ena=1)
    until(lambda: feeder.step() and device.w == 3000)
    let_it_poll(device)
    assert device.written() == ["123.WMaxLimPct", "123.WMaxLim_Ena"]


def control_registers(port):
    """The points of models 704 to 706, and of 123, that a controller can change."""
    models = scanned(port).models
    with Wire(port) as wire:
        return {
            n: wire.read(models[n][0].model_addr, models[n][0].len) for n in (123, 704, 705, 706)
        }


@pytest.mark.parametrize("name", ["sensitivity", "optimal"])
def test_our_controller_over_modbus_restores_the_plants_when_it_stops(live, name):
    pv = [scenarios.plant(17, 3000)]
    feeder = live({"speed": "max", "timeout_s": 60}, pv=pv, step_s=10)
    at_start = control_registers(feeder.modbus_port)

    async def control_for_three_steps():
        with ServiceGroup(f"mqtt://127.0.0.1:{feeder.mqtt_port}") as services:
            services.add_controller(feeder.name, name, TcpAddress("127.0.0.1", feeder.modbus_port))
            async with running(services.serve, on_failure=asyncio.Event()):
                assert (await asyncio.to_thread(feeder.step, 3)).commander == ("modbus",)
                assert control_registers(feeder.modbus_port) != at_start

    asyncio.run(control_for_three_steps())
    assert control_registers(feeder.modbus_port) == at_start
