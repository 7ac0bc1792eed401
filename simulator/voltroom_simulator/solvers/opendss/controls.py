"""A circuit's own regulators and capacitors, worked by OpenDSS's controls with their delays."""

import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import compress
from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.network.equipment import Capacitor, Regulator
from voltroom_simulator.readers.opendss.engine import Engine, as_complex
from voltroom_simulator.readers.opendss.nodes import Nodes
from voltroom_simulator.readers.opendss.wiring import phase_ends

_OFF, _STATIC, _TIMED = -1, 0, 2  # OpenDSS's control modes
_BY_VOLTAGE = 1  # a capacitor control's type
_MOST_IDLE_ACTIONS = 100
"""A judgement: more than the controls of any model that has been tried can queue at once."""


class _OwnSettings(NamedTuple):
    """A regulator's control as the model has it. Voltages are on its PT's secondary."""

    transformer: str
    winding: int
    node: int  # whose voltage it measures
    pt_ratio: float
    v_per_pu: float
    forward_v: float
    reverse_v: float
    band_v: float
    compensator_ohm: complex  # the volts that it adds for each ampere into the winding
    most_taps_at_once: int
    reads_its_winding: bool  # where what it measures is not its node's terminal voltage


class Controls:
    """`positions` has the taps and the banks. A regulator that is not `energised` stays put."""

    def __init__(self, engine: Engine, nodes: Nodes) -> None:
        self._dss = dss = engine.dss
        self._engine, self._reads_power = engine, _reads_power(engine)
        self.delays_s = None if dss.Solution.ControlMode() == _OFF else _delays_s(engine)
        self.regulators = tuple(
            _regulator(engine, nodes, name) for name in list(engine.each(dss.RegControls))
        )
        bands_v = {
            dss.CapControls.Capacitor(): _band_v(engine) for _ in engine.each(dss.CapControls)
        }
        banks = [_capacitor(engine, nodes, bands_v) for _ in engine.each(dss.Capacitors)]
        self.switched_capacitors = tuple(each for each in banks if each and each.is_switched)
        self.fixed_capacitors = tuple(each for each in banks if each and not each.is_switched)
        self._banks = (*self.switched_capacitors, *self.fixed_capacitors)
        self._held: set[str] = set()
        self._own_settings = [_own_settings(engine, nodes, each) for each in self.regulators]
        self._measured_nodes = np.array([each.node for each in self._own_settings], np.int64)
        self._at_windings = [k for k, own in enumerate(self._own_settings) if own.reads_its_winding]
        self._time_s = 0.0
        self.energised = [True] * len(self.regulators)
        self.positions = self._read_positions()
        self._saved_states = {bank.name: self._states(bank.name) for bank in self.fixed_capacitors}

    @property
    def is_timing(self) -> bool:
        return bool(self._dss.CtrlQueue.QueueSize())

    @property
    def rest_bands_pu(self) -> FloatArray:
        """[regulator, low or high]: the model's deadbands for the voltages of `regulated_pu`."""
        bands = [
            [(own.forward_v + side * own.band_v / 2) / own.v_per_pu for side in (-1, 1)]
            for own in self._own_settings
        ]
        return np.reshape(bands, (-1, 2))

    def regulated_pu(self, v_pu: FloatArray) -> FloatArray:
        """With line-drop compensation it is |V / PT ratio − (R + jX) I / CT rating|, in pu."""
        regulated_pu, transformer = v_pu[self._measured_nodes], self._dss.Transformers
        for k in self._at_windings:
            if regulated_pu[k] > 0:
                own = self._own_settings[k]
                transformer.Name(own.transformer)
                transformer.Wdg(own.winding)
                amperes = as_complex(self._dss.CktElement.Currents())
                first = (own.winding - 1) * self._dss.CktElement.NumConductors()
                volts = complex(*transformer.WdgVoltages()[:2]) / own.pt_ratio
                regulated_pu[k] = abs(volts + own.compensator_ohm * amperes[first]) / own.v_per_pu
        return regulated_pu

    def move_to(self, taps: Sequence[int], banks_on: Sequence[int]) -> None:
        self._set_taps(
            taps, [now != then for now, then in zip(taps, self.positions[0], strict=True)]
        )
        for bank, on, was_on in zip(self._banks, banks_on, self.positions[1], strict=True):
            if on != was_on:
                self._switch(bank.name, bool(on))
        self.positions = self._read_positions()

    def hold_capacitor(self, name: str, is_held: bool) -> None:
        (self._held.add if is_held else self._held.discard)(name)

    def command_regulator(self, k: int, setpoint_pu: float | None, is_held: bool) -> None:
        control, own = self._dss.RegControls, self._own_settings[k]
        control.Name(self.regulators[k].name)
        control.ForwardVreg(setpoint_pu * own.v_per_pu if setpoint_pu else own.forward_v)
        control.ReverseVreg(setpoint_pu * own.v_per_pu if setpoint_pu else own.reverse_v)
        control.MaxTapChange(0 if is_held else own.most_taps_at_once)

    def operate(self, step_s: float) -> None:
        dss, solution, before = self._dss, self._dss.Solution, self.positions
        mode = _STATIC if step_s == math.inf else _TIMED
        if solution.ControlMode() != mode:
            solution.ControlMode(mode)
            dss.CtrlQueue.ClearQueue()
        solution.DblHour(self._time_s / 3600)
        if self._reads_power:
            self._engine.forget_powers()
        solution.SampleControlDevices()
        if mode == _TIMED:
            self._time_s += step_s
            solution.DblHour((self._time_s + 1e-6) / 3600)
        # At rest the soonest action is taken alone, and it may be one that changes nothing.
        for _ in range(_MOST_IDLE_ACTIONS if mode == _STATIC else 1):
            if not dss.CtrlQueue.QueueSize() or self.positions != before:
                break
            solution.DoControlActions()
            self._enforce_holds()
            self._set_taps(before[0], [not each for each in self.energised])
            if dss.YMatrix.SystemYChanged():  # or else nothing has moved, and reading is slow
                self.positions = self._read_positions()

    def _set_taps(self, taps: Sequence[int], which: Sequence[bool]) -> None:
        for regulator, tap in compress(zip(self.regulators, taps, strict=True), which):
            self._dss.RegControls.Name(regulator.name)
            self._dss.RegControls.TapNumber(tap)

    def _enforce_holds(self) -> None:
        for bank, on in zip(self._banks, self.positions[1], strict=True):
            if bank.name in self._held:
                self._switch(bank.name, bool(on))

    def _switch(self, bank: str, on: bool) -> None:
        states, saved = self._states(bank), self._saved_states.get(bank, [])
        # A fixed bank with several steps comes back with those that the model has in.
        if states != (wanted := saved if on and any(saved) else [int(on)] * len(states)):
            self._dss.Capacitors.States(wanted)
        if on and self._dss.CktElement.IsOpen(1, 0):  # a control switches off by opening it
            self._dss.CktElement.Close(1, 0)

    def _states(self, bank: str) -> list[int]:
        self._dss.Capacitors.Name(bank)
        return list(self._dss.Capacitors.States())

    def _read_positions(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        taps, banks_on = [], []
        for regulator in self.regulators:
            self._dss.RegControls.Name(regulator.name)
            taps.append(self._dss.RegControls.TapNumber())
        for bank in self._banks:
            is_on = any(self._states(bank.name)) and not self._dss.CktElement.IsOpen(1, 0)
            banks_on.append(int(is_on))
        return tuple(taps), tuple(banks_on)


def _reads_power(engine: Engine) -> bool:
    """Whether any control may watch a power, and not only voltages and currents."""
    regulators, banks = engine.dss.RegControls, engine.dss.CapControls
    return (
        any(banks.Mode() > _BY_VOLTAGE for _ in engine.each(banks))
        or any(regulators.IsReversible() for _ in engine.each(regulators))
        or any(engine.text(name, "cogen") == "Yes" for name in engine.names("RegControl"))
        or any(map(engine.names, ("GenDispatcher", "UPFCControl", "StorageController")))
        or any(map(engine.names, ("InvControl", "ExpControl")))
    )


def _delays_s(engine: Engine) -> tuple[float, float]:
    """The least time to a control's first move, and to its next."""
    regulators, banks = engine.dss.RegControls, engine.dss.CapControls
    delays_s = [(regulators.Delay(), regulators.TapDelay()) for _ in engine.each(regulators)]
    delays_s += [(min(banks.Delay(), banks.DelayOff()),) * 2 for _ in engine.each(banks)]
    first_s, next_s = np.min([*delays_s, (math.inf, math.inf)], axis=0)
    return float(first_s), float(next_s)


def _regulator(engine: Engine, nodes: Nodes, name: str) -> Regulator:
    """What a diagram and a controller need to know of it. The engine has the rest."""
    control, transformer = engine.dss.RegControls, engine.dss.Transformers
    control.Name(name)
    winding, tap, delay_s = control.Winding(), control.TapNumber(), control.Delay()
    aim_v, band_v = (control.PTRatio() * v for v in (control.ForwardVreg(), control.ForwardBand()))
    # With these it watches a voltage that is no node's.
    looks_elsewhere = control.ForwardR() or control.ForwardX() or control.MonitoredBus()
    transformer.Name(control.Transformer())
    transformer.Wdg(winding)
    step_pu = (transformer.MaxTap() - transformer.MinTap()) / max(transformer.NumTaps(), 1)
    lowest, highest = (
        round((end - 1) / step_pu) for end in (transformer.MinTap(), transformer.MaxTap())
    )
    places = nodes.of_active_element()
    ends = places[1 if winding == 1 else 0], places[winding - 1]
    near, far = (int(end[end >= 0][0]) for end in ends)
    base_v = _winding_base_v(engine, nodes, far)
    step_pu = min(step_pu, 0.05)
    return Regulator(
        id=name,
        from_bus=nodes.ids[near],
        to_bus=nodes.ids[far],
        setpoint_pu=1.0 if looks_elsewhere else _plausible_pu(aim_v / base_v),
        deadband_pu=1.0 if looks_elsewhere else max(float(band_v / base_v), step_pu),
        delay_s=max(delay_s, 0.0),
        step_pu=step_pu,
        min_tap=max(min(lowest, tap), -100),
        max_tap=min(max(highest, tap), 100),
        tap=tap,
    )


def _winding_base_v(engine: Engine, nodes: Nodes, node: int) -> float:
    """The voltage across the active winding, which ends on `node`, at 1 pu."""
    is_delta = engine.dss.Transformers.IsDelta()
    return float(1000 * nodes.to_ground_kv[node] * (math.sqrt(3) if is_delta else 1))


def _own_settings(engine: Engine, nodes: Nodes, regulator: Regulator) -> _OwnSettings:
    control, transformer = engine.dss.RegControls, engine.dss.Transformers
    control.Name(regulator.name)
    name, winding, ratio = control.Transformer(), control.Winding(), control.PTRatio()
    settings_v = control.ForwardVreg(), control.ReverseVreg(), control.ForwardBand()
    compensator_ohm = complex(control.ForwardR(), control.ForwardX()) / (control.CTPrimary() or 1)
    node, most_taps = nodes.ids.index(regulator.to_bus), control.MaxTapChange()
    if remote := control.MonitoredBus():
        compensator_ohm = 0j
        with suppress(InputError):
            node = nodes.terminal(remote, regulator.name).places[0]
    transformer.Name(name)
    transformer.Wdg(winding)
    v_per_pu = _winding_base_v(engine, nodes, node) / ratio
    element = engine.dss.CktElement
    conductors = element.NodeRef()[(winding - 1) * element.NumConductors() :]
    ends = phase_ends(conductors, element.NumPhases(), transformer.IsDelta())[0]
    is_apart = not remote and {*ends} != {nodes.in_engine[node], nodes.other_end[node]}
    last = compensator_ohm, most_taps, bool(compensator_ohm or is_apart)
    return _OwnSettings(name, winding, node, ratio, v_per_pu, *settings_v, *last)


def _band_v(engine: Engine) -> tuple[float, float]:
    """The voltages beyond which the active capacitor control switches, whatever else it watches."""
    control = engine.dss.CapControls
    if control.Mode() == _BY_VOLTAGE:
        low_v, high_v = control.ONSetting(), control.OFFSetting()
    elif control.UseVoltOverride():
        low_v, high_v = control.Vmin(), control.Vmax()
    else:
        return 0.0, math.inf
    return low_v * control.PTRatio(), high_v * control.PTRatio()


def _capacitor(
    engine: Engine, nodes: Nodes, bands_v: dict[str, tuple[float, float]]
) -> Capacitor | None:
    """The active one, unless it is in series."""
    bank, places = engine.dss.Capacitors, nodes.of_active_element()
    phases = places[0][places[0] >= 0]
    if not len(phases) or (places[1:] >= 0).any():
        return None
    bus, name, kvar = nodes.ids[phases[0]], bank.Name(), bank.kvar()
    if name not in bands_v or kvar <= 0:
        return Capacitor(id=name, bus=bus, kvar=kvar)
    base_v = 1000 * nodes.to_ground_kv[phases[0]] * (math.sqrt(3) if bank.IsDelta() else 1)
    low_pu, high_pu = (_plausible_pu(v / base_v) for v in bands_v[name])
    if low_pu >= high_pu:
        low_pu, high_pu = 0.5, 1.5
    return Capacitor(id=name, bus=bus, kvar=kvar, on_below_pu=low_pu, off_above_pu=high_pu)


def _plausible_pu(v_pu: float) -> float:
    return float(np.clip(v_pu, 0.5, 1.5))
