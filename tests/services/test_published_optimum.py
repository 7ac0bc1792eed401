"""The closed loop, through Mosquitto, against the exact AC minimum of the squared deviation."""

import pytest

from rig.scenarios import plant, steady, write
from rig.waiting import until

CAPABILITY_KVAR = {10: 1653, 30: 1597, 50: 1479, 80: 1140, 100: 692}
BEST_Q_KVAR = {
    1.0: {10: 1642, 30: 1168, 50: 745, 80: 188, 100: -140},
    0.25: {10: -194, 30: -553, 50: -878, 80: -1314, 100: -1575},
}
HOLD_STEPS = 12


@pytest.mark.parametrize("load_scale", list(BEST_Q_KVAR))
@pytest.mark.parametrize("kva", [1660.3, 9000], ids=["as rated", "with Q to spare"])
def test_the_loop_settles_at_the_best_q_or_at_the_capability(
    load_scale, kva, voltroom, mosquitto, watch, tmp_path
):
    levels = [10 * percent for percent in CAPABILITY_KVAR for _ in range(HOLD_STEPS)]
    rows = [f"2020-06-01T12:{minute:02}:00Z,{w_m2},1000" for minute, w_m2 in enumerate(levels)]
    (tmp_path / "sun.csv").write_text("\n".join(["time,ghi_17,ghi_33", *rows]))
    pv = [
        plant(17, 1509.379, rated_kva=kva, column="ghi_17"),
        plant(33, 1190.214, controlled=False, column="ghi_33"),
    ]
    tables = steady(load_scale=load_scale, pv=pv, step_s=60)
    scenario = write(tmp_path, tables | {"weather": {"file": "sun.csv"}})
    watcher = watch(mosquitto.port)
    flags = "--mqtt", mosquitto.url, "--speed", "max", "--controller", "sensitivity"
    voltroom.run(scenario, *flags).result()
    until(lambda: watcher.all("events", kind="run_ended"))

    for level, (percent, best_kvar) in enumerate(BEST_Q_KVAR[load_scale].items(), start=1):
        pv = watcher.first("state", step=level * HOLD_STEPS - 1)["pv"]
        able_kvar = CAPABILITY_KVAR[percent] if kva < 2000 else kva
        assert pv["q_kvar"] == pytest.approx([max(best_kvar, -able_kvar), 0], abs=1)
