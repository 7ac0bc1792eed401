"""Measurements on their way to a controller, and commands on their way back."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import BoolArray, FloatArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.model.model import Model
from voltroom_simulator.model.setpoints import PlantCommand, Source
from voltroom_simulator.model.state import State
from voltroom_simulator.scenario.links.channel import LOST, Channel, Windows
from voltroom_simulator.scenario.links.settings import Direction, LinkSettings

MAX_DELAY_STEPS = 10_000
_UP, _DOWN, _NOISE = 0x11C0, 0x11C1, 0x11C2  # streams of the scenario's seed
_PLANT_POWERS = ("p_kw", "q_kvar", "available_kw")
_PLANT_FIELDS = (*_PLANT_POWERS, "terminal_v_pu", "irradiance_w_m2", "status", "commander")
_FEEDER_POWERS = ("load_kw", "load_kvar", "head_kw", "head_kvar")
_FEEDER_FIELDS = (
    *_FEEDER_POWERS,
    *("v_pu", "angle_deg", "loss_kw", "loss_kvar", "positions", "frequency_hz"),
)


class QueuedCommand(NamedTuple):
    plant: int
    source: Source
    command: PlantCommand | None
    valid_s: float  # from its arrival


class Links:
    """Each plant has a link, by its index. One more, `feeder`, carries all other measurements."""

    def __init__(
        self, tables: Sequence[LinkSettings], model: Model, index: Callable[[str], int], seed: int
    ) -> None:
        self.feeder, self._step_s, self._seed = len(model.plants.ids), model.step_s, seed
        count = self.feeder + 1
        self.up = Channel(count, model.step_s, [seed, _UP])
        self.down = Channel(count, model.step_s, [seed, _DOWN])
        self._frozen = Windows(count, model.step_s)
        self._v_noise, self._power_noise = np.zeros((2, count))
        for number, table in enumerate(tables, 1):
            try:
                self._impair(table, list(map(index, table.plants or ())) or list(range(count)))
            except InputError as error:
                raise InputError(f"link[{number}]: {error}") from None
        self._measurements: dict[int, list[tuple[State, BoolArray]]] = defaultdict(list)
        self._parcels: dict[int, list[tuple[int, QueuedCommand]]] = defaultdict(list)
        self._newest_parcel: dict[tuple[int, Source], int] = {}
        self._heard_step = np.zeros(count, np.int64)
        self._newest: State | None = None  # the last solved state, while the links are perfect
        self._sensed: State | None = None
        self._told: State | None = None

    def fail(self, links: list[int], direction: Direction, until_s: float) -> None:
        for channel in self._channels(direction):
            channel.fail(links, until_s)

    def send(self, parcel: QueuedCommand, step: int) -> bool:
        """Whether it arrives within this step. If it comes later, `deliver` has it."""
        arrival = int(self.down.arrivals(step)[parcel.plant])
        if arrival == step:
            self._newest_parcel[parcel.plant, parcel.source] = step
        elif arrival != LOST:
            self._parcels[arrival].append((step, parcel))
        return arrival == step

    def deliver(self, step: int) -> list[QueuedCommand]:
        """Those that arrive at this step, and that no newer one has overtaken."""
        delivered = []
        for sent, parcel in self._parcels.pop(step, ()):
            if sent >= self._newest_parcel.get((parcel.plant, parcel.source), 0):
                self._newest_parcel[parcel.plant, parcel.source] = sent
                delivered.append(parcel)
        return delivered

    def report(self, state: State) -> State | None:
        """The state as a controller is told it, or None if that is the truth."""
        if self.up.is_perfect:
            self._newest = state if state.solved else self._newest
            return None
        if state.solved:
            self._send_measurements(state)
        if self._told is None:
            return None
        for sent, links in self._measurements.pop(state.step, ()):
            is_news = links & (sent.step > self._heard_step)
            self._told = _mixed(self._told, sent, is_news)
            self._heard_step[is_news] = sent.step
        if not state.solved:
            return None
        age_s = (state.step - self._heard_step).astype(np.float64) * self._step_s
        told = {name: getattr(self._told, name) for name in (*_PLANT_FIELDS, *_FEEDER_FIELDS)}
        return replace(state, **told, age_s=age_s[:-1], bus_age_s=float(age_s[-1]))

    def _send_measurements(self, state: State) -> None:
        sensed = self._with_noise(state)
        if self._told is None:  # a controller starts with a full picture
            self._told = self._sensed = replace(self._newest or sensed, reported=None)
            self._heard_step[:] = self._told.step
        assert self._sensed is not None
        self._sensed = _mixed(sensed, self._sensed, self._frozen.cover(state.step))
        arrivals = self.up.arrivals(state.step)
        for arrival in set(arrivals.tolist()) - {LOST}:
            self._measurements[arrival].append((self._sensed, arrivals == arrival))

    def _with_noise(self, state: State) -> State:
        random = np.random.default_rng([self._seed, _NOISE, state.step])
        noisy: dict[str, Any] = {}
        spreads: list[tuple[tuple[str, ...], FloatArray]] = [
            (("terminal_v_pu",), self._v_noise[:-1]),
            (("v_pu",), self._v_noise[-1]),
            (_PLANT_POWERS, self._power_noise[:-1]),
            (_FEEDER_POWERS, self._power_noise[-1]),
        ]
        for names, spread in spreads:
            for name in names if spread.any() else ():
                true = getattr(state, name)
                value = true * np.maximum(1 + spread * random.standard_normal(np.shape(true)), 0)
                noisy[name] = value if np.ndim(true) else float(value)
        return replace(state, **noisy)

    def _impair(self, table: LinkSettings, links: list[int]) -> None:
        if (table.delay_s or 0) + (table.jitter_s or 0) > MAX_DELAY_STEPS * self._step_s:
            raise InputError(f"delay_s and jitter_s may add up to {MAX_DELAY_STEPS:,} steps.")
        for channel in self._channels(table.direction):
            channel.impair(table, links)
        self._frozen.add(table.frozen_s, links)
        if table.v_noise is not None:
            self._v_noise[links] = table.v_noise
        if table.power_noise is not None:
            self._power_noise[links] = table.power_noise

    def _channels(self, direction: Direction) -> list[Channel]:
        ways = {"both": [self.up, self.down], "measurements": [self.up], "setpoints": [self.down]}
        return ways[direction]


def _mixed(base: State, other: State, links: BoolArray) -> State:
    """`base`, with the values of these links taken from `other`."""
    if not links.any():
        return base
    taken: dict[str, Any] = {name: getattr(other, name) for name in _FEEDER_FIELDS if links[-1]}
    for name in _PLANT_FIELDS:
        values = np.where(links[:-1], getattr(other, name), getattr(base, name))
        taken[name] = tuple(values.tolist()) if name in ("status", "commander") else values
    return replace(base, **taken)
