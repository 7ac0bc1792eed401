"""Commanding tap changers and capacitors, with a cost for each move."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from voltroom_controllers.network_copy import NetworkCopy
from voltroom_controllers.optimal.qp import HIGH, LOW, PCT_PER_PU, FleetOptimiser, Plan
from voltroom_controllers.optimal.zones import Zones
from voltroom_simulator.base.arrays import BoolArray, FloatArray, IntArray
from voltroom_simulator.base.errors import NoSolutionError
from voltroom_simulator.devices.load.demand import by_bus
from voltroom_simulator.model.commands import Commands
from voltroom_simulator.model.control_sources import OPERATOR, OWN_SETTINGS
from voltroom_simulator.model.model import Model
from voltroom_simulator.model.points import POSITION_NAMES
from voltroom_simulator.model.state import State
from voltroom_simulator.scenario.controller import ControllerSettings

_REVIEW_S = 60.0
"""How often the moves are valued, unless the band has just been left: a usual regulator's delay."""

_AHEAD_S = 300.0
"""A saving is expected to last this long. A judgement: about the time between two clouds."""

_HEADROOM_PU = 0.007
"""Taps are placed for a band that is narrower by this at each end, and the plants keep half of it.

On examples/valley.toml, cloud edges carry the voltage about 0.002 pu past what the plants aim for.
"""

_CLOUD_MEMORY_S = 900.0
"""The half-life with which the darkest recent cloud is forgotten. A judgement."""

_LEAST_REACH_PU = 1e-3
"""A bus that no device moves by this much has no say in the moves. It is a sixth of a usual tap."""

_DEVIATION_PRICE, _VIOLATION_PRICE = 2e-3, 1.0
"""In shares of the fleet's kVA: the cost of an RMS deviation of 1 % under `deviation`, and of a
voltage 1 % outside the band. Judgements: the first is like the losses, and the second far more."""

_MOST_MOVES = 8
"""In one decision. It bounds the decision's time, and the error of adding up their effects."""

_KINDS = "regulator", "capacitor"


class RegulatorControl:
    """Holds every tap changer and capacitor, and moves one when that pays for the move.

    A move is one tap of a regulator, or of all the phases at one bus, or the switching of a bank.
    It is valued by shifting the linear model's voltages by its effect, and optimising the plants
    again:

        saving = cost(as it stands) − cost(after the move)      kW
        cost = losses + curtailment + the price of voltages outside the band

    The cost is the mean of two cases: the sun that is planned for, and the darkest recent cloud.
    What each move would have saved so far is added up, and never falls below 0. It is made when

        saved so far + 300 s × saving ≥ `move_cost_kwh`

    So a large gain is taken at once, a small one when it has lasted, and a passing one never. This
    is the break-even rule for renting or buying, which needs no forecast of the day.
    """

    def __init__(self, model: Model, zones: Zones, settings: ControllerSettings) -> None:
        self._model, self._zones, self._settings = model, zones, settings
        self._devices = [(kind, name) for kind in _KINDS for name in model.ids[kind]]
        self._is_active = settings.regulators and bool(self._devices)
        self._has_headroom = False
        if not self._is_active:
            return
        self._optimiser, self._network = FleetOptimiser(model, zones, settings), NetworkCopy(model)
        ranges = [(each.min_tap, each.max_tap) for each in model.feeder.regulators]
        self._lowest, self._highest = np.array(ranges + [(0, 1)] * len(model.feeder.capacitors)).T
        self._moves = _moves(model, self._devices)
        self._saved_kwh = np.zeros(len(self._moves))
        self._reported = self._wanted = np.zeros(0, np.int64)
        self._clouded_kw = np.full(len(model.plants.ids), np.inf)
        self._unreviewed_s: float | None = None
        self._was_in_band = True
        self._sent: tuple[object, dict[str, Commands]] = None, {}

    def narrowed(self, low_pu: float, high_pu: float) -> tuple[float, float]:
        """The band for the plants, with half the headroom for as long as that curtails nothing."""
        if not self._has_headroom:
            return low_pu, high_pu
        lowest_pu, highest_pu = self._band_less(_HEADROOM_PU / 2)
        return max(low_pu, lowest_pu), min(high_pu, highest_pu)

    def commands(self, state: State, plan: Plan, elapsed_s: float) -> dict[str, Commands]:
        """By kind of device. There are none without `regulators = true`."""
        if not self._is_active:
            return {}
        tables = (state.tables.get(kind, {}) for kind in _KINDS)
        commanders = np.array([name for table in tables for name in table.get("commander", ())])
        if len(commanders) != len(self._devices):  # as over Modbus, which cannot command them
            return {}
        reported, is_free = (
            np.array(state.positions[: len(commanders)]),
            commanders != OPERATOR.name,
        )
        if not len(self._wanted):
            self._reported = self._wanted = reported
        # A device that someone else has moved is taken up again where it stands.
        has_moved = (commanders == OWN_SETTINGS.name) & (reported != self._reported)
        self._wanted = np.where(has_moved | ~is_free, reported, self._wanted)
        self._reported = reported

        shade_kw = np.maximum(state.available_kw - self._clouded_kw, 0.0)
        self._clouded_kw = state.available_kw - shade_kw * 0.5 ** (elapsed_s / _CLOUD_MEMORY_S)
        self._has_headroom = self._has_headroom and _is_unconstrained(plan)
        low_pu, high_pu = self._model.band_pu
        is_in_band = not ((state.v_pu < low_pu) | (state.v_pu > high_pu)).any()
        is_urgent = self._unreviewed_s is None or (self._was_in_band and not is_in_band)
        self._unreviewed_s = 0.0 if self._unreviewed_s is None else self._unreviewed_s + elapsed_s
        if is_urgent or self._unreviewed_s >= _REVIEW_S:
            self._review(state, plan, is_free, self._unreviewed_s)
            self._unreviewed_s = 0.0
        self._was_in_band = is_in_band
        return self._as_commands(is_free)

    def _review(self, state: State, plan: Plan, is_free: BoolArray, since_s: float) -> None:
        """Make the best move for as long as one pays."""
        dv, dloss_kw = self._effects(state)
        in_reach = np.abs(dv[:, is_free]).max(axis=1, initial=0.0) > _LEAST_REACH_PU
        if not (np.isfinite(dloss_kw).all() and in_reach.any()):
            return
        suns_kw = plan.forecast_kw, np.minimum(self._clouded_kw, plan.forecast_kw)

        def cost_kw(positions: IntArray) -> float:
            change = positions - self._reported
            trials = (self._trial(plan, sun_kw, dv @ change, in_reach) for sun_kw in suns_kw)
            costs_kw = [self._cost_kw(each, in_reach) for each in trials]
            return float(np.mean(costs_kw) + dloss_kw @ change)

        as_it_stands = self._trial(plan, plan.forecast_kw, np.zeros(len(dv)), in_reach)
        self._has_headroom = _is_unconstrained(as_it_stands) and _is_unconstrained(plan)
        prices_kwh = self._settings.move_cost_kwh * np.abs(self._moves).sum(axis=1)
        for _ in range(_MOST_MOVES):
            after = self._wanted + self._moves
            is_in_range = (self._lowest <= after) & (after <= self._highest)
            is_possible = (is_in_range & (is_free | (self._moves == 0))).all(axis=1)
            now_kw, saving_kw = cost_kw(self._wanted), np.zeros(len(after))
            saving_kw[is_possible] = [now_kw - cost_kw(each) for each in after[is_possible]]
            self._saved_kwh = np.maximum(self._saved_kwh + saving_kw * since_s / 3600, 0.0)
            gain_kwh = self._saved_kwh + saving_kw * _AHEAD_S / 3600 - prices_kwh
            best = int(np.argmax(np.where(saving_kw > 0, gain_kwh, -np.inf)))
            if saving_kw[best] <= 0 or gain_kwh[best] < 0:
                return
            self._wanted, since_s = after[best], 0.0
            self._saved_kwh[:] = 0.0  # other moves may have been saving the same energy

    def _trial(
        self, plan: Plan, sun_kw: FloatArray, shift_pu: FloatArray, in_reach: BoolArray
    ) -> Plan:
        """The plants' optimum in this sun, with the voltages shifted."""
        total, band_pu = self._zones.total_dispatch, self._band_less(_HEADROOM_PU)
        start = np.append(np.minimum(plan.p_kw, sun_kw), plan.q_kvar)
        less = total(start - np.append(plan.p_kw, plan.q_kvar))
        linear = plan.linear.moved_to(plan.solution.dispatch + less)
        linear.dispatch = total(start)
        linear.v_pu = np.where(in_reach, linear.v_pu + shift_pu, np.mean(band_pu))
        return self._optimiser.plan(linear, start, sun_kw, plan.controllable, band_pu)

    def _cost_kw(self, trial: Plan, in_reach: BoolArray) -> float:
        """A trial's cost, less a constant."""
        linear, inputs, v_pu = trial.linear, trial.inputs, trial.solution.v_pu[in_reach]
        change = trial.solution.dispatch - linear.dispatch
        cost_kw = -change[: self._zones.count].sum()
        if self._settings.objective == "energy":
            cost_kw += change @ (linear.loss_gradient + linear.loss_curvature @ change / 2)
        else:
            cost_kw += _DEVIATION_PRICE * inputs.base_kva * np.mean((PCT_PER_PU * (v_pu - 1)) ** 2)
        # The mean rewards a move that helps one area while another is as far out.
        outside_pu = np.maximum(np.maximum(v_pu - inputs.high_pu, inputs.low_pu - v_pu), 0.0)
        outside_pct = PCT_PER_PU * (outside_pu.max() + outside_pu.mean())
        return float(cost_kw + _VIOLATION_PRICE * inputs.base_kva * outside_pct)

    def _effects(self, state: State) -> tuple[FloatArray, FloatArray]:
        """For one position up of each device: the change of the voltages, and of the losses."""
        if given := self._model.linearised:
            if not given.dloss_dposition.size:  # the simulator's scenario did not ask for them
                return np.zeros((len(state.v_pu), len(self._devices))), np.zeros(len(self._devices))
            return given.dv_dposition, given.dloss_dposition
        feeder, network, buses = self._model.feeder, self._network, self._model.plants.bus
        p_kw, q_kvar = np.nan_to_num(state.p_kw), np.nan_to_num(state.q_kvar)
        generation_kva = by_bus(buses, len(feeder.bus_ids), p_kw, q_kvar)
        load_kva = network.nominal_load_kva(state)
        if self._settings.measurements == "terminals" or not np.isfinite(load_kva).all():
            demand_kw = np.fmax(state.head_kw + p_kw.sum(), 0.0)
            load_kva = feeder.load_kva * demand_kw / max(feeder.load_kw.sum(), 1e-9)
        source_pu = float(np.nan_to_num(state.v_pu[feeder.source], nan=feeder.source_pu))

        def solved(positions: IntArray) -> FloatArray:
            row = *positions.tolist(), *state.positions[len(positions) :]
            flow = network.flow(replace(state, positions=row))
            try:
                voltage = flow.solve(load_kva, generation_kva, source_pu)
            except NoSolutionError:
                return np.full(len(load_kva) + 1, np.nan)
            return np.append(np.abs(voltage), flow.flows(voltage)[1].real)

        ups, base = np.where(self._reported < self._highest, 1, -1), solved(self._reported)
        effects = np.array([solved(each) - base for each in self._reported + np.diag(ups)]).T * ups
        return effects[:-1], effects[-1]

    def _band_less(self, headroom_pu: float) -> tuple[float, float]:
        low_pu, high_pu = self._model.band_pu
        headroom_pu = min(headroom_pu, (high_pu - low_pu) / 8)
        return low_pu + headroom_pu, high_pu - headroom_pu

    def _as_commands(self, is_free: BoolArray) -> dict[str, Commands]:
        """The same objects while nothing changes, which a device need not read again."""
        if (key := (self._wanted.tolist(), is_free.tolist())) != self._sent[0]:
            by_kind: dict[str, dict[str, Any]] = defaultdict(dict)
            for (kind, name), position, free in zip(self._devices, *key, strict=True):
                value = position if kind == "regulator" else bool(position)
                by_kind[kind][name] = {POSITION_NAMES[kind]: value} if free else {}
            self._sent = key, {k: Commands.of(self._model, k, each) for k, each in by_kind.items()}
        return self._sent[1]


def _is_unconstrained(plan: Plan) -> bool:
    """Whether a plan keeps its band without curtailing."""
    curtailed_kw = (plan.forecast_kw - plan.p_kw) @ plan.controllable
    is_in_band = plan.solution.slack[[HIGH, LOW]].max() < 1e-6
    return bool(is_in_band and curtailed_kw < 1e-4 * plan.inputs.base_kva)


def _moves(model: Model, devices: list[tuple[str, str]]) -> IntArray:
    """[move, device]: each one up and down, and likewise all the phases at one bus together."""
    feeder = model.feeder
    buses = [each.to_bus for each in feeder.regulators] + [each.bus for each in feeder.capacitors]
    by_name, by_place = defaultdict(list), defaultdict(list)
    for k, ((kind, name), bus) in enumerate(zip(devices, buses, strict=True)):
        by_name[kind, name].append(k)
        by_place[kind, feeder.bus_names[feeder.bus_index(bus, name)]].append(k)
    groups = dict.fromkeys(map(tuple, [*by_name.values(), *by_place.values()]))
    ups = np.array([np.isin(np.arange(len(devices)), group) for group in groups], np.int64)
    return np.concatenate([ups, -ups])
