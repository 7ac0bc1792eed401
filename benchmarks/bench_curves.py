"""What `study curves` reaches on the fast day, with and without IEEE 1547's limits."""

import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from rig.scenarios import fast_day
from timing import verdict
from voltroom import design_curves
from voltroom_simulator.scenario.settings import Scenario

MOST_OUT_OF_BAND_S, MOST_KWH = 250, 2850


def in_words(day: dict[str, float]) -> str:
    kwh = day["loss_kwh"] + day["curtailed_kwh"]
    return f"{day['out_of_band_s']:,.0f} s out of band, {day['v_max_pu']:.3f} pu, {kwh:,.0f} kWh"


if __name__ == "__main__":
    for limits in ("none", "ieee1547"):
        started_s = time.process_time()
        design = design_curves(
            Scenario.model_validate(fast_day(inverters={"curve_limits": limits}))
        )
        day = design["verification"]["as_designed"]["curves"]
        is_met = day["out_of_band_s"] <= MOST_OUT_OF_BAND_S
        is_met &= day["loss_kwh"] + day["curtailed_kwh"] <= MOST_KWH
        print(f"curve_limits = {limits}, in {time.process_time() - started_s:.0f} s of CPU")
        print(f"  optimised: {in_words(day)}: {verdict(is_met)}")
        print(f"  K-means:   {in_words(design['kmeans'])}", flush=True)
