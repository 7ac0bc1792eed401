"""The day that `voltroom run --feeder FILE` plays with no other flag, on each shared feeder.

    python benchmarks/credible_days.py [--step SECONDS] [FILE…]

A day is credible if `optimal` keeps it within ratings and in band for 98 % of the time, or if a
note says why it cannot. With `--step`, the day has longer steps and no inverter delay.
"""

import argparse
from pathlib import Path

from timing import verdict
from voltroom import compare, load_scenario

SHARED = Path(__file__).parents[2] / "shared"
FEEDERS = (
    "data/feeders/simbench_lv_semiurb4.json",
    "opendss/13Bus/IEEE13Nodeckt.dss",
    "opendss/34Bus/ieee34Mod1.dss",
    "opendss/37Bus/ieee37.dss",
    "opendss/123Bus/IEEE123Master.dss",
    "opendss/LVTestCase/Master.dss",
    "opendss/ckt5/Master_ckt5.dss",
    "opendss/J1/Master_withPV.dss",
    "opendss/J1/Master_noPV.dss",
    "opendss/8500-Node/Master.dss",
)
DAY_S = 7.5 * 3600  # the demo's, from 10:30 to 18:00
BAND_EXCUSES, RATING_EXCUSE = ("the feeder rests at", "leaves no room"), "% of its rating"


def judge(file: Path, step_s: float | None) -> None:
    quicker = {"step_s": step_s, "inverters.delay_s": 0} if step_s else {}
    scenario, notes = load_scenario(None, {"feeder": str(file), **quicker}), list[str]()
    day = compare(scenario, ["optimal"], note=notes.append)["optimal"]
    said, in_band = " ".join(notes), 1 - day["out_of_band_s"] / DAY_S
    holds_band, holds_ratings = in_band >= 0.98, (day["loading_10min_max_pct"] or 0) <= 100
    is_credible = (
        not day["unsolved_steps"]
        and (holds_band or any(each in said for each in BAND_EXCUSES))
        and (holds_ratings or RATING_EXCUSE in said)
    )
    print(
        f"{file.parent.name}/{file.name}: {100 * in_band:.1f} % in band"
        f"{'' if holds_band else ' (see its notes)'}, {day['v_min_pu']:.3f} to "
        f"{day['v_max_pu']:.3f} pu; 10-minute loading {day['loading_10min_max_pct'] or 0:.0f} %"
        f"{'' if holds_ratings else ' (see its notes)'}; curtailed {day['curtailed_kwh']:,.0f} of "
        f"{day['pv_kwh'] + day['curtailed_kwh']:,.0f} kWh: {verdict(is_credible)}",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, default=[SHARED / each for each in FEEDERS])
    parser.add_argument("--step", type=float)
    arguments = parser.parse_args()
    for each in arguments.files:
        judge(each, arguments.step)
