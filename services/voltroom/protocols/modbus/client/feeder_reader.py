"""A whole state, put together from the feeder unit and every inverter's own registers."""

from datetime import UTC, datetime

import numpy as np

from voltroom.protocols.modbus.address import TcpAddress
from voltroom.protocols.modbus.client.connection import Connection, DeviceError, RefusedError
from voltroom.protocols.modbus.client.device import Device
from voltroom.protocols.modbus.client.measuring import measure
from voltroom.protocols.modbus.sunspec import feeder_map
from voltroom.protocols.modbus.sunspec.block import Block
from voltroom.protocols.modbus.sunspec.feeder_map import FEEDER_UNIT, Array
from voltroom.protocols.modbus.sunspec.nameplate import nameplate_of
from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.model.model import Model
from voltroom_simulator.model.state import State

TIMEOUT_S = 3.0
_TRIES_FOR_ONE_STEP = 2
_MOST_PORTS = 100


class FeederReader:
    def __init__(self, address: TcpAddress, model: Model) -> None:
        self._address, self._model = address, model
        self.inverters: list[Device] = []
        self._pages: list[tuple[Device, int]] = []  # each port's feeder unit, and its buses
        count = len(model.plants.ids)
        self._nominal_v = np.array([nameplate_of(model, k).nominal_v for k in range(count)])
        self._last_heard = np.zeros((3, count))  # P, Q and available power

    def close(self) -> None:
        for feeder, _ in self._pages:
            feeder.connection.close()
        self._pages, self.inverters = [], []

    async def head(self) -> Block:
        """The feeder unit's model, which has the step counter."""
        if not self._pages:
            await self._follow_ports()
        return await self._pages[0][0].read(feeder_map.LAYOUT.id)

    async def acknowledge(self, head: Block, step: int) -> None:
        await self._pages[0][0].write(head, {"Ack": step})

    async def state(self, head: Block) -> State:
        """It takes many requests. If a step falls among them, they are made once more."""
        for _ in range(_TRIES_FOR_ONE_STEP):
            state = await self._read(head)
            if head["Lockstep"] or (head := await self.head())["Step"] == state.step:
                break
        return state

    async def _follow_ports(self) -> None:
        port = self._address.port
        while port and len(self._pages) < _MOST_PORTS:
            connection = Connection(self._address._replace(port=port), TIMEOUT_S)
            feeder = Device(connection, FEEDER_UNIT)
            self._pages.append((feeder, 0))  # so that `close` finds it, whatever happens next
            await feeder.scan()
            head = await feeder.read(feeder_map.LAYOUT.id)
            self._pages[-1], port = (feeder, int(head["NBus"])), int(head["NextPort"])
            self.inverters += [Device(connection, 1 + n) for n in range(int(head["NPlant"]))]
        served = sum(buses for _, buses in self._pages), len(self.inverters)
        if served != (len(self._model.feeder.bus_ids), len(self._model.plants.ids)):
            raise DeviceError(f"{self._address} serves another feeder")

    async def _read(self, head: Block) -> State:
        by_bus = {
            array.name: np.concatenate([await _values(*page, array) for page in self._pages])
            for array in feeder_map.BY_BUS
        }
        positions = await _values(self._pages[0][0], int(head["NPos"]), feeder_map.POSITIONS)
        measured = np.full((4, len(self.inverters)), np.nan)
        status = ["on"] * len(self.inverters)
        for k, inverter in enumerate(self.inverters):
            try:
                reading = await measure(inverter)
                measured[:, k], status[k] = np.array(reading[:4], np.float64), reading.status
            except RefusedError:
                inverter.forget()
        # What is missing keeps its last value, but a terminal has its bus to stand in for it.
        p_kw, _, available_kw, line_v = measured
        available_kw[:] = np.where(np.isnan(available_kw), p_kw, available_kw)
        heard = self._last_heard = np.where(np.isnan(measured[:3]), self._last_heard, measured[:3])
        at_bus_pu = by_bus["v_pu"][self._model.plants.bus]
        totals = {field: head.get(name) for name, field in feeder_map.TOTALS.items()}
        return State(
            step=int(head["Step"]),
            time=datetime.fromtimestamp(head["Time"] / 1000, UTC),
            solved=bool(head["Solved"]),
            p_kw=heard[0],
            q_kvar=heard[1],
            available_kw=heard[2],
            terminal_v_pu=np.where(np.isnan(line_v), at_bus_pu, line_v / self._nominal_v),
            irradiance_w_m2=np.full(len(self.inverters), np.nan),
            positions=tuple(map(int, positions)),
            status=tuple(status),
            commander=await self._commanders(),
            extras=await self._machines(),
            **by_bus,  # type: ignore[arg-type]
            **{name: np.nan if total is None else total for name, total in totals.items()},  # type: ignore[arg-type]
        )

    async def _commanders(self) -> tuple[str, ...]:
        codes: list[float] = []
        for feeder, _ in self._pages:
            count = min(len(self.inverters) - len(codes), feeder_map.PLANTS_PER_PORT)
            codes += (await _values(feeder, count, feeder_map.COMMANDER)).tolist()
        return tuple(feeder_map.COMMANDERS[int(code)] for code in codes)

    async def _machines(self) -> dict[str, dict[str, FloatArray]]:
        feeder, count = self._pages[0][0], len(self._model.machines)
        arrays = feeder_map.BY_MACHINE.items()
        return {"machines": {name: await _values(feeder, count, array) for name, array in arrays}}


async def _values(feeder: Device, count: int, array: Array) -> FloatArray:
    data = await feeder.connection.read(feeder.unit, array.address, count * array.width)
    return np.frombuffer(data, array.dtype).astype(np.float64)
