from faults.run import fault_run

# One of each kind. A killed recorder, controller and InfluxDB have tests of their own.
SHORT = [
    "standby simulator", "kill mosquitto", "freeze recorder", "cut simulator link",
    "delay controller link", "fill disk", "clocks back", "second controller", "flood",
]  # fmt: skip


def test_a_run_outlives_one_fault_of_each_kind(tmp_path):
    fault_run(tmp_path, SHORT, seed=1, steps=(4, 8))
