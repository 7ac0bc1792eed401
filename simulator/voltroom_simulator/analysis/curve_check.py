"""Warning of curves that would hunt on real inverters, as soon as they come into force."""

import numpy as np

from voltroom_simulator.analysis.hunting import HUNTS_AT, Culprit, Loops, steepness
from voltroom_simulator.base.arrays import FloatArray, compiled
from voltroom_simulator.devices.pv.plants import Plants
from voltroom_simulator.model.events import Event
from voltroom_simulator.model.model import Model

_MOST_ANALYSES_AT_ONCE, _STEPS_PER_ANALYSIS = 10.0, 200
"""A full analysis costs several steps' time, so curves that never stop changing are analysed at
a limited rate. Judgements, which keep the cost to a few per cent."""


class CurveCheck:
    """Runs the analysis of `hunting` when the curves in force change.

    Curves that are no steeper and no quicker than some known to be stable need none.
    """

    def __init__(self, model: Model, plants: Plants, delay_s: float) -> None:
        self._plants, self._loops = plants, Loops(model, delay_s, plants.inverter_delays_s)
        self._revision, self._analysed = -1, b""
        self._stable = np.zeros((2, 2, len(plants.ids)))
        self._credit, self._analysed_step = _MOST_ANALYSES_AT_ONCE, 0
        self._warned_of: set[tuple[int, str]] = set()

    def warnings(self, step: int) -> list[Event]:
        if self._revision == self._plants.revision:
            return []
        now = steepness(self._plants.arbiter.in_force)
        if _is_within(now, self._stable):
            self._revision, self._analysed = self._plants.revision, b""
            self._warned_of.clear()
            return []
        if (curves := now.tobytes()) == self._analysed:
            self._revision = self._plants.revision
            return []
        earned = (step - self._analysed_step) / _STEPS_PER_ANALYSIS
        if (credit := min(self._credit + earned, _MOST_ANALYSES_AT_ONCE)) < 1:
            return []
        self._credit, self._analysed_step = credit - 1, step
        self._revision, self._analysed = self._plants.revision, curves
        return [] if self._are_the_standards() else self._analyse(*now)

    def _analyse(self, slopes: FloatArray, responses_s: FloatArray) -> list[Event]:
        worst = self._loops.worst(slopes, responses_s)
        if worst.gain < HUNTS_AT:
            # The gain grows no faster than the slopes do, so this much steeper is stable too.
            self._stable = np.array([slopes * HUNTS_AT / worst.gain, responses_s])
            self._warned_of.clear()
            return []
        if (worst.plant, worst.setting) in self._warned_of:
            return []
        self._warned_of.add((worst.plant, worst.setting))
        return [self._warning(worst)]

    def _are_the_standards(self) -> bool:
        """The default curves are nobody's choice: every run starts on them."""
        for k in range(len(self._plants.ids)):
            command, default = self._plants.in_force(k), self._plants.ratings.default_curves(k)
            if command.volt_var not in (None, default.volt_var):
                return False
            if command.volt_watt not in (None, default.volt_watt):
                return False
        return True

    def _warning(self, culprit: Culprit) -> Event:
        plant_id, setting = self._plants.ids[culprit.plant], culprit.setting
        unit = "kvar" if setting == "volt_var" else "kW"
        delay_s = self._loops.delay_s(culprit.plant)
        message = (
            f"{plant_id}: {setting} would hunt on inverters that react {delay_s:g} s late. "
            f"It falls by {culprit.slope_per_pu / 100:,.0f} {unit} in 0.01 pu with response_s = "
            f"{culprit.response_s:g}, and the fleet's loop gain is {culprit.gain:.1f}, where "
            f"{HUNTS_AT:g} is the limit. Widen {setting}.v_pu, or raise {setting}.response_s."
        )
        details = {"plant": plant_id, "setting": setting, "gain": culprit.gain}
        return Event("curve_hunts", "warning", message, details)


@compiled
def _is_within(now: FloatArray, stable: FloatArray) -> bool:
    """No steeper and no quicker. Both are as `steepness` gives them."""
    for power in range(2):
        for k in range(now.shape[2]):
            slope, is_quicker = now[0, power, k], now[1, power, k] < stable[1, power, k]
            if slope > stable[0, power, k] or (slope > 0 and is_quicker):
                return False
    return True
