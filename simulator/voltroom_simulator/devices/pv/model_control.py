"""The control that an OpenDSS model gives a plant, where a `PlantCommand` cannot say all of it.

It stands in for the plant's own settings. At each voltage it works out the P and Q that OpenDSS's
PVSystem, InvControl and ExpControl settle on, and gives the inverter straight lines through them.
The inverter then adds its response time and its protection. The tests hold it to the engine.
"""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np

from voltroom_simulator.base.arrays import ComplexArray, FloatArray
from voltroom_simulator.devices.pv.array import Points, on_line
from voltroom_simulator.model.commands import Q_BY_V, Rows

_PERTURBATION_PU = 1e-7
_SETTLED_PU = 1e-6
"""A monitored voltage that moves less than this has settled: a tenth of the terminals' limit."""


@dataclass(frozen=True)
class Monitor:
    """The voltages that a control reads: each is between two nodes, on a base of its own."""

    nodes: tuple[str, ...]  # in pairs
    base_v: tuple[float, ...]
    pick: str  # avg, max, min, or the number of one of them

    def v_pu(self, volts: ComplexArray) -> float:
        each_pu = np.abs(volts[::2] - volts[1::2]) / self.base_v
        if self.pick.isdigit():
            return float(each_pu[min(max(int(self.pick), 1), len(each_pu)) - 1])
        return float({"max": np.max, "min": np.min}.get(self.pick, np.mean)(each_pu))


@dataclass(frozen=True)
class DynamicCurrent:
    """Outside the deadband, Q is −gain × (V − its rolling mean), in shares of the reference."""

    deadband_pu: tuple[float, float]
    gains: tuple[float, float]  # below the deadband, and above
    window_s: float


@dataclass(frozen=True)
class AdaptiveVoltVar:
    """ExpControl: Q = kVA × (bias − slope × (V − V_ref)), where V_ref follows V with a lag."""

    v_ref_pu: float  # at the start, or 0 for the first voltage
    slope: float
    bias: float
    time_constant_s: float  # 0 for a fixed reference
    v_ref_range_pu: tuple[float, float]
    q_range: tuple[float, float]


@dataclass(frozen=True)
class ModelControl:
    """Curves have OpenDSS's units. Q is in shares of the kvar that P leaves, or of the limit."""

    kva: float
    peak_kw: float
    limit_share: float  # of `peak_kw`
    inject_kvar: float
    absorb_kvar: float
    priority: Literal["p", "q", "pf"]
    no_vars_below_kw: float = 0.0
    all_vars_from_kw: float = 0.0
    vars_need_sun: bool = False
    kvar: float | None = None
    power_factor: float = 1.0
    volt_var: Points | None = None
    watt_var: Points | None = None
    watt_pf: Points | None = None
    dynamic_current: DynamicCurrent | None = None
    adaptive: AdaptiveVoltVar | None = None
    of_available: bool = True
    volt_watt: Points | None = None
    watt_base_kw: float | None = None  # of `volt_watt`, or None for the available power
    rated_v_pu: float = 1.0  # the plant's rated voltage, on the bus's base
    monitor: Monitor | None = None
    mean_role: str = "rated"  # "avg": curves read V / its rolling mean. "ravg": that mean.
    window_s: float = 0.0
    ramp_per_s: float = math.inf

    @property
    def reads_voltage(self) -> bool:
        return bool(self.volt_var or self.volt_watt or self.dynamic_current or self.adaptive)


class _RollingMean:
    def __init__(self, values: Sequence[float] = ()) -> None:
        self.values, self._sum = deque(values), sum(values, 0.0)
        self.mean = self._sum / len(values) if values else None

    def add(self, value: float, count: float) -> None:
        self.values.append(value)
        self._sum += value
        while len(self.values) > max(round(count), 1):
            self._sum -= self.values.popleft()
        self.mean = self._sum / len(self.values)


class _Running:
    """One plant's control, and what it remembers."""

    def __init__(self, control: ModelControl) -> None:
        self.control, self.offset_pu = control, 0.0  # from its terminal's voltage to what it reads
        self.sun_kw, self.step_s = 0.0, math.inf
        self._curves_mean, self._current_mean = _RollingMean(), _RollingMean()
        self._v_ref_pu = control.adaptive.v_ref_pu if control.adaptive else 0.0
        self._shares = self._last_shares = (0.0, 1.0)  # that its curves ask for, of Q and of P

    def output(self, terminal_pu: float) -> tuple[float, float]:
        """P and Q, once it has settled at this voltage."""
        own, v_pu = self.control, terminal_pu / self.control.rated_v_pu + self.offset_pu
        x_pu, mean_pu = v_pu, self._curves_mean.mean
        if mean_pu and own.mean_role != "rated":
            x_pu = v_pu / mean_pu if own.mean_role == "avg" else mean_pu
        asked = self._q_share(v_pu, x_pu), _at(own.volt_watt, x_pu) if own.volt_watt else 1.0
        most = own.ramp_per_s * self.step_s
        q_share, p_share = (
            _clip(now, last - most, last + most)
            for now, last in zip(asked, self._last_shares, strict=True)
        )
        self._shares = q_share, p_share
        p_kw = min(self.sun_kw, own.limit_share * own.peak_kw)
        if own.volt_watt:
            p_kw = _clip(p_share * (own.watt_base_kw or self.sun_kw), 0.0, p_kw)
        return self._within_ratings(p_kw, self._asked_kvar(v_pu, p_kw, q_share))

    def _q_share(self, v_pu: float, x_pu: float) -> float:
        own = self.control
        share = _at(own.volt_var, x_pu) if own.volt_var else 0.0
        if (dynamic := own.dynamic_current) and (mean_pu := self._current_mean.mean):
            (low_pu, high_pu), (below, above) = dynamic.deadband_pu, dynamic.gains
            share -= (v_pu - mean_pu) * (below if v_pu < low_pu else above * (v_pu > high_pu))
        return share

    def _asked_kvar(self, v_pu: float, p_kw: float, share: float) -> float:
        own, sun_kw = self.control, self.sun_kw * self.control.limit_share
        if adaptive := own.adaptive:
            error_pu = v_pu - (self._v_ref_pu or v_pu)
            return own.kva * _clip(adaptive.bias - adaptive.slope * error_pu, *adaptive.q_range)
        if own.watt_var:
            return self._kvar_of(_at(own.watt_var, sun_kw / min(own.kva, own.peak_kw)), p_kw)
        if own.watt_pf:
            power_factor = _at(own.watt_pf, sun_kw / own.peak_kw)
            return _kvar_at(power_factor, sun_kw if own.priority == "q" else p_kw)
        if own.volt_var or own.dynamic_current:
            return self._kvar_of(share, p_kw)
        return _kvar_at(own.power_factor, p_kw) if own.kvar is None else own.kvar

    def _kvar_of(self, share: float, p_kw: float) -> float:
        own = self.control
        limit_kvar = own.inject_kvar if share > 0 else own.absorb_kvar
        reference_kvar = _rest(own.kva, p_kw) if own.of_available else limit_kvar
        return _clip(_clip(share, -1.0, 1.0) * reference_kvar, -limit_kvar, limit_kvar)

    def _within_ratings(self, p_kw: float, asked_kvar: float) -> tuple[float, float]:
        own, share = self.control, 1.0
        if p_kw < own.no_vars_below_kw or (own.vars_need_sun and not self.sun_kw):
            share = 0.0
        elif p_kw < own.all_vars_from_kw:
            share = p_kw / own.all_vars_from_kw
        q_kvar = _clip(asked_kvar, -share * own.absorb_kvar, share * own.inject_kvar)
        if own.priority == "pf" and share == 1 and asked_kvar:
            p_kw *= q_kvar / asked_kvar
        if (kva := math.hypot(p_kw, q_kvar)) <= own.kva:
            return p_kw, q_kvar
        if own.watt_var:
            return self._where_watt_var_meets_the_rating(own.watt_var)
        if own.priority == "pf":
            return p_kw * own.kva / kva, q_kvar * own.kva / kva
        if own.priority == "p":
            return min(p_kw, own.kva), math.copysign(_rest(own.kva, p_kw), q_kvar)
        return _rest(own.kva, q_kvar), _clip(q_kvar, -own.kva, own.kva)

    def _where_watt_var_meets_the_rating(self, curve: Points) -> tuple[float, float]:
        own, inside_kw, outside_kw = self.control, 0.0, self.control.kva
        for _ in range(30):
            p_kw = (inside_kw + outside_kw) / 2
            q_kvar = self._kvar_of(_at(curve, p_kw / min(own.kva, own.peak_kw)), p_kw)
            is_inside = math.hypot(p_kw, q_kvar) < own.kva
            inside_kw, outside_kw = (p_kw, outside_kw) if is_inside else (inside_kw, p_kw)
        return p_kw, q_kvar

    def commit(self, terminal_pu: float) -> None:
        own, v_pu = self.control, terminal_pu / self.control.rated_v_pu + self.offset_pu
        self.output(terminal_pu)
        self._last_shares = self._shares
        if adaptive := own.adaptive:
            self._v_ref_pu = self._v_ref_pu or v_pu
        if self.step_s == math.inf:
            return
        self._curves_mean.add(v_pu, own.window_s / self.step_s)
        if own.dynamic_current:
            self._current_mean.add(v_pu, own.dynamic_current.window_s / self.step_s)
        if adaptive and adaptive.time_constant_s:
            share = 1 - math.exp(-self.step_s / adaptive.time_constant_s)
            moved_pu = self._v_ref_pu + share * (v_pu - self._v_ref_pu)
            self._v_ref_pu = _clip(moved_pu, *adaptive.v_ref_range_pu)

    def save(self) -> list[Any]:
        means = list(self._curves_mean.values), list(self._current_mean.values)
        return [self._v_ref_pu, self._last_shares, *means]

    def restore(self, saved: Sequence[Any]) -> None:
        self._v_ref_pu, self._last_shares = saved[0], tuple(saved[1])
        self._curves_mean, self._current_mean = map(_RollingMean, saved[2:])


class NodeVoltages(Protocol):
    def node_volts(self, nodes: Sequence[str]) -> ComplexArray:
        """To ground, in the last solution."""


class ModelControls:
    """The controls of some plants, by their places. Those that are `in_charge` rule the plant."""

    def __init__(self, controls: Mapping[int, ModelControl], grid: NodeVoltages) -> None:
        self.running = {k: _Running(control) for k, control in controls.items()}
        self._grid = grid
        self.in_charge: list[int] = []
        self._to_write: list[int] = []

    def begin(self, sun_kw: Mapping[int, float], step_s: float) -> None:
        """`sun_kw` has the AC power of those in charge, before any rating limits it."""
        self.in_charge = self._to_write = list(sun_kw)
        for k, kw in sun_kw.items():
            self.running[k].sun_kw, self.running[k].step_s = kw, step_s

    def write(self, commands: Rows, v_pu: FloatArray) -> None:
        """Make the commands' curves the tangents of the controls' at these voltages."""
        for k in self._to_write:
            row, at_pu, control = commands[k], float(v_pu[k]), self.running[k]
            now, above = np.array([control.output(at_pu + dv) for dv in (0, _PERTURBATION_PU)])
            p_kw, q_kvar = now[:, None] + np.outer(above - now, [-1, 1]) / _PERTURBATION_PU
            row["q_curve_x"][:2] = row["p_curve_v_pu"][:2] = at_pu - 1, at_pu + 1
            row["q_curve_y"][:2], row["p_curve_kw"][:2] = q_kvar, p_kw
            row["q_mode"], row["q_points"], row["p_points"], row["keeps_q"] = Q_BY_V, 2, 2, 1
            row["q_of_available"] = row["p_of_available"] = row["v_ref_time_s"] = 0
        self._to_write = [k for k in self._to_write if self.running[k].control.reads_voltage]

    def read_monitors(self, v_pu: FloatArray) -> bool:
        """Take the monitored voltages of the last solution. Returns whether any has moved."""
        has_moved = False
        for k in self.in_charge:
            each = self.running[k]
            if monitor := each.control.monitor:
                read_pu = monitor.v_pu(self._grid.node_volts(monitor.nodes))
                offset_pu = read_pu - v_pu[k] / each.control.rated_v_pu
                has_moved |= abs(offset_pu - each.offset_pu) > _SETTLED_PU
                each.offset_pu = float(offset_pu)
        return has_moved

    def commit(self, v_pu: FloatArray) -> None:
        for k in self.in_charge:
            self.running[k].commit(float(v_pu[k]))

    def save(self) -> list[Any]:
        return [each.save() for each in self.running.values()]

    def restore(self, saved: Sequence[Any]) -> None:
        for each, its_own in zip(self.running.values(), saved, strict=True):
            each.restore(its_own)


def _at(points: Points, x: float) -> float:
    return float(on_line(points, x))


def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


def _rest(kva: float, used: float) -> float:
    return math.sqrt(max(kva**2 - used**2, 0.0))


def _kvar_at(power_factor: float, p_kw: float) -> float:
    size = _clip(abs(power_factor), 1e-6, 1.0)
    return math.copysign(p_kw * math.sqrt(1 / size**2 - 1), power_factor)
