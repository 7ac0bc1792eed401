"""Keeping the plants from causing needless moves of tap changers and switched capacitors."""

import numpy as np

from voltroom_controllers.optimal.linear_model import LinearModel
from voltroom_controllers.optimal.qp import DeviceLimits
from voltroom_controllers.optimal.zones import Zones
from voltroom_simulator.base.arrays import BoolArray, FloatArray, IntArray
from voltroom_simulator.model.control_sources import OWN_SETTINGS
from voltroom_simulator.model.model import Linearised, Model
from voltroom_simulator.model.state import State
from voltroom_simulator.network.feeder import Feeder
from voltroom_simulator.network.switching import at_switch_positions, deadband_controls

_INSET = 0.2
"""The plan keeps this share of a deadband from each of its ends. A judgement, for load noise."""

_CLOUDED, _FORGETTING = 0.6, 0.995
"""Room is left for a cloud only if recent ones moved the voltage by less than this share of the
deadband; then how much of them each decision remembers. Otherwise the plants chase each cloud, and
IEEE 123's regulators moved five times as often."""


class Deadbands:
    """The QP's limits that come from devices under their own control.

    The voltage that such a device measures is to stay inside its deadband, or else no farther out
    than it would be at unity power factor. The plan is for the brightest sun, so it leaves room for
    the present one too.

    A regulator that is pushed below its deadband taps up, and lifts all the buses behind it. So
    each of those must also be in band with the regulator back at the low end of its deadband:

        V − V_regulator + V_low ≤ the upper limit

    The plants then gain nothing by a push that the regulator would undo.
    """

    def __init__(self, model: Model, zones: Zones) -> None:
        self._model, self._zones = model, zones
        controls = deadband_controls(model.feeder)
        self._buses = np.array([each.measured_bus for each in controls], np.int64)
        self._own_bands_pu = np.reshape([each.settings.rest_band_pu for each in controls], (-1, 2))
        self._swing_pu = np.zeros(len(controls))
        self._given: Linearised | None = None
        self._commanders: object = None
        self._positions: tuple[int, ...] | None = None
        self._closed: tuple[int, ...] | None = None

    def limits(
        self,
        state: State,
        present: FloatArray,
        linear: LinearModel,
        start: FloatArray,
        forecast_kw: FloatArray,
        controllable: BoolArray,
    ) -> DeviceLimits | None:
        """`present` is the plants' dispatch in the state, and `start` that of `linear`."""
        if not len(self._buses) or not (is_free := self._under_own_control(state)).any():
            return None
        total, no_kvar = self._zones.total_dispatch, np.zeros(len(forecast_kw))
        dv, v_pu, (low_pu, high_pu) = self._measured(state, linear, total(present))
        width_pu = high_pu - low_pu
        is_free = is_free & np.isfinite(v_pu) & (width_pu < 0.99)  # see `Regulator.watches_a_bus`
        to_unity = np.tile(controllable, 2) * (np.append(forecast_kw, no_kvar) - start)
        less_kw = np.minimum(state.available_kw - start[: len(no_kvar)], 0.0)
        at_unity_pu, clouded_pu = dv @ total(to_unity), dv @ total(np.append(less_kw, no_kvar))
        self._swing_pu = np.maximum(np.abs(clouded_pu), _FORGETTING * self._swing_pu)
        clouded_pu *= self._swing_pu < _CLOUDED * width_pu
        fall_pu, rise_pu = low_pu + _INSET * width_pu - v_pu, high_pu - _INSET * width_pu - v_pu
        lowest_pu = np.minimum(fall_pu - np.minimum(clouded_pu, 0.0), at_unity_pu)
        highest_pu = np.maximum(rise_pu - np.maximum(clouded_pu, 0.0), at_unity_pu)

        areas = [(k, area) for k, area in self._areas(state) if is_free[k]]
        unity_pu = linear.v_pu + linear.dv @ total(to_unity)
        buses = [area[each[area].argmax()] for each in (linear.v_pu, unity_pu) for _, area in areas]
        regulators = [k for k, _ in areas] * 2
        top_pu = self._model.band_pu[1]
        held_pu = [high_pu[k] for k, _ in areas if low_pu[k] + width_pu[k] / 2 > top_pu]
        return DeviceLimits(
            dv[is_free],
            lowest_pu[is_free],
            highest_pu[is_free],
            linear.dv[buses] - dv[regulators],
            linear.v_pu[buses] + (low_pu - v_pu)[regulators],
            float(max(held_pu, default=0.0)),
        )

    def _measured(
        self, state: State, linear: LinearModel, present: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The sensitivities of the devices' voltages, those voltages, and their deadbands' ends.

        An OpenDSS feeder's regulators report their own, which may have line-drop compensation.
        """
        dv, v_pu = linear.dv[self._buses], linear.v_pu[self._buses]
        given, seen_pu = self._model.linearised, state.tables.get("regulator", {}).get("v_pu")
        if not given or not len(given.rest_low_pu) or seen_pu is None:
            return dv, v_pu, self._own_bands_pu.T
        regulators = slice(len(seen_pu))
        if given is not self._given:
            self._given, self._bands_pu = given, self._own_bands_pu.copy()
            self._bands_pu[regulators] = np.column_stack([given.rest_low_pu, given.rest_high_pu])
            self._dv = self._zones.merged(np.hstack([given.dregulated_dp, given.dregulated_dq]))
        dv[regulators] = self._dv
        change_pu = self._dv @ (linear.dispatch - present)
        v_pu[regulators] = np.where(seen_pu > 0, seen_pu + change_pu, np.nan)
        return dv, v_pu, self._bands_pu.T

    def _under_own_control(self, state: State) -> BoolArray:
        """A commanded device is held, or has a deadband that is not the model's."""
        tables = state.tables.get("regulator", {}), state.tables.get("capacitor", {})
        if (commanders := [table.get("commander") for table in tables]) != self._commanders:
            feeder, self._commanders = self._model.feeder, commanders
            counts = len(feeder.regulators), len(feeder.switched_capacitors)
            self._is_free = np.array(
                [
                    not names or names[k] == OWN_SETTINGS.name
                    for names, count in zip(commanders, counts, strict=True)
                    for k in range(count)
                ]
            )
        return self._is_free

    def _areas(self, state: State) -> list[tuple[int, IntArray]]:
        """Each regulator that can still tap up, with the buses up to the next regulator."""
        if state.positions != self._positions:
            feeder, self._positions = self._model.feeder, state.positions
            taps, _, closed = feeder.positions_from(state.positions)
            if closed != self._closed:
                self._closed = closed
                self._behind = _behind_each(at_switch_positions(feeder, closed))
            self._last_areas = [
                (k, area)
                for k, area in enumerate(self._behind)
                if len(area) and taps[k] < feeder.regulators[k].max_tap
            ]
        return self._last_areas


def _behind_each(feeder: Feeder) -> list[IntArray]:
    """By regulator, the buses for which it is the nearest one toward the source."""
    parents, nearest = feeder.tree.parent.tolist(), [-1] * len(feeder.bus_ids)
    regulator_of = {
        (feeder.bus_index(each.from_bus, each.name), feeder.bus_index(each.to_bus, each.name)): k
        for k, each in enumerate(feeder.regulators)
    }
    for bus in feeder.tree.order[1:].tolist():
        nearest[bus] = regulator_of.get((parents[bus], bus), nearest[parents[bus]])
    return [np.flatnonzero(np.equal(nearest, k)) for k in range(len(feeder.regulators))]
