"""Unit 247: the step counter, the feeder head, and arrays by bus. Each port serves one page."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from voltroom.protocols.modbus.pacer import Pacer
from voltroom.protocols.modbus.sunspec import feeder_map
from voltroom.protocols.modbus.sunspec.feeder_map import BUSES_PER_PORT, PLANTS_PER_PORT, Array
from voltroom.protocols.modbus.sunspec.layout import published_layout
from voltroom.protocols.modbus.units.chain import Chain, bad_address, bad_value
from voltroom.protocols.modbus.units.readings import identify
from voltroom_simulator.model.state import State
from voltroom_simulator.simulation import Simulation

_MOST_MICROAMPS = 24_000


class Page(NamedTuple):
    number: int  # from 0
    next_port: int  # 0 on the last page


class FeederUnit:
    def __init__(
        self,
        simulation: Simulation,
        pacer: Pacer,
        page: Page,
        set_analog_ma: Callable[[int, float | None], None],
    ) -> None:
        self._simulation, self._pacer, self._set_analog_ma = simulation, pacer, set_analog_ma
        model, scenario = simulation.model, simulation.scenario
        self._buses = slice(page.number * BUSES_PER_PORT, (page.number + 1) * BUSES_PER_PORT)
        self._plants = slice(page.number * PLANTS_PER_PORT, (page.number + 1) * PLANTS_PER_PORT)
        self._analog_ua = np.zeros(len(model.plants.ids[self._plants]), np.uint16)
        self.chain = Chain([published_layout(1), feeder_map.LAYOUT])
        identify(self.chain[1], "Simulated feeder", scenario.feeder_name, feeder_map.FEEDER_UNIT)
        self._block = block = self.chain[feeder_map.LAYOUT.id]
        block.set_text("Run", pacer.run_id)
        block.update({"Ver": feeder_map.VERSION, "StepS": model.step_s, "Ack": 0})
        block.update({"NBus": len(model.feeder.bus_ids[self._buses]), "NextPort": page.next_port})
        block.update({"NPlant": len(self._analog_ua), "NPos": len(simulation.state.positions)})
        self.chain.seal(lambda model_id, _: model_id == 1)
        block["Ack"] = None
        self._shown: tuple[State, bool] | None = None

    def read(self, address: int, count: int) -> bytes:
        if (array := feeder_map.array_at(address)) is None:
            self._show()
            return self.chain.read(address, count)
        values = self._values(array)
        first, skipped = divmod(address - array.address, array.width)
        self._check_within(array, address, count, len(values))
        asked = values[first : first + (skipped + count + array.width - 1) // array.width]
        return np.asarray(asked, array.dtype).tobytes()[2 * skipped : 2 * (skipped + count)]

    def write(self, address: int, data: bytes) -> None:
        if (array := feeder_map.array_at(address)) is None:
            self._acknowledge(address, data)
            return
        if array != feeder_map.ANALOG:
            raise bad_address(f"{array.name} is read-only.")
        self._check_within(array, address, len(data) // 2, len(self._analog_ua))
        microamps = np.frombuffer(data, array.dtype)
        if microamps.max() > _MOST_MICROAMPS:
            raise bad_value(f"{array.name} is in µA, up to {_MOST_MICROAMPS}.")
        for place, value in enumerate(microamps.tolist(), address - array.address):
            self._analog_ua[place] = value
            self._set_analog_ma(self._plants.start + place, value / 1000 or None)

    def _acknowledge(self, address: int, data: bytes) -> None:
        before, newest = self._block.get("Ack"), self._simulation.state.step
        self.chain.store(address, data)
        step = self._block.get("Ack")
        if step is None or step > newest:
            self._block["Ack"] = before
            raise bad_value("Ack names a step that has not happened yet.")
        self._pacer.acknowledge(int(step))

    def _show(self) -> None:
        state, lockstep = self._simulation.reported, self._pacer.lockstep
        if self._shown == (state, lockstep):
            return
        self._shown = state, lockstep
        self._block.update({"Step": state.step, "Lockstep": lockstep, "Solved": state.solved})
        self._block.update({"Time": 1000 * max(state.time.timestamp(), 0.0)})
        self._block.update({name: getattr(state, of) for name, of in feeder_map.TOTALS.items()})

    def _values(self, array: Array) -> np.typing.NDArray[np.generic] | tuple[int, ...]:
        if array == feeder_map.ANALOG:
            return self._analog_ua
        if array == feeder_map.PLANT_BUS:
            return self._simulation.model.plants.bus[self._plants]
        state = self._simulation.reported
        if array == feeder_map.COMMANDER:
            return tuple(map(feeder_map.COMMANDERS.index, state.commander[self._plants]))
        for name, by_machine in feeder_map.BY_MACHINE.items():
            if array == by_machine:
                return np.asarray(state.extras.get("machines", {}).get(name, ()))
        values = getattr(state, array.name)
        return values[self._buses] if array in feeder_map.BY_BUS else values

    @staticmethod
    def _check_within(array: Array, address: int, count: int, length: int) -> None:
        if address + count > array.address + length * array.width:
            raise bad_address(f"{array.name} has {length} values, from {array.address}.")
