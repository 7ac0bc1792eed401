"""One run's use of one real device: from taking it, through its commands, to handing it back."""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import suppress

from voltroom.process import logs
from voltroom.protocols.modbus.client import saved
from voltroom.protocols.modbus.client.commanding import CommandWriter, Order, OvertakenError
from voltroom.protocols.modbus.client.connection import DEVICE_FAULTS, DeviceError, NoResponseError
from voltroom.protocols.modbus.client.controls import Controls
from voltroom.protocols.modbus.client.curve_setpoints import OperatingPoint
from voltroom.protocols.modbus.client.device import Device
from voltroom.protocols.modbus.client.registers import Registers
from voltroom.protocols.modbus.client.saved import InUseError, SavedOnDisk
from voltroom.protocols.modbus.sunspec.functions import Function, Nameplate
from voltroom_simulator.devices.inverter.external import ExternalDevice
from voltroom_simulator.model.events import Event
from voltroom_simulator.model.setpoints import PlantCommand

log = logging.getLogger(__name__)

REVERSION_S, RENEW_S = 60.0, 20.0
"""Each setpoint has a reversion timer, and is written again at this interval to restart it.

A device thus drops it within a minute if Voltroom dies. Both are judgements: one renewal can be
lost before a device reverts.
"""

CHECK_S = 5.0
"""How often a command is read back, and one that failed is tried again. A judgement."""

RETRY_S = 0.5
"""The wait before a device that did not answer is asked again. A judgement."""


class Notices:
    """Publishes one plant's events, but none that repeats the last of its kind."""

    def __init__(self, plant_id: str, publish: Callable[[Event], None]) -> None:
        self.plant_id, self._publish = plant_id, publish
        self._last: dict[str, str] = {}

    def tell(self, event: Event, in_log: bool = False) -> None:
        """The log is for what a user must see with no console, or after the run has ended."""
        if self._last.get(event.kind) == event.message:
            return
        self._last[event.kind] = event.message
        details = {"plant": self.plant_id, **event.details}
        self._publish(Event(event.kind, event.severity, event.message, details))
        if in_log and not logs.is_json():  # a JSON log has every event already
            log.log(logging.INFO if event.severity == "info" else logging.WARNING, event.message)

    def fault(self, what: str, error: Exception) -> str:
        return f"The device of {self.plant_id} {what}: {str(error).rstrip('.')}."

    def clear(self, kind: str) -> None:
        self._last.pop(kind, None)


class DeviceSession:
    """Sends a plant's commands to its device, and sees to it that the device is restored."""

    def __init__(
        self, device: Device, settings: ExternalDevice, nameplate: Nameplate, notices: Notices
    ) -> None:
        self._device, self._settings, self._notices = device, settings, notices
        self._nameplate, self._name = nameplate, f"The device of {notices.plant_id}"
        self._saved: SavedOnDisk | None = None  # of the device that answers now
        self._writer: CommandWriter | None = None  # once this run has the device
        self._sent: tuple[PlantCommand | None, Nameplate | None, int] | None = None
        self._check_at_s = self._renew_at_s = 0.0
        self._times_closed = -1
        self._is_recovering = False  # until what an earlier run left has been tried
        self._left_changed: dict[str, int] = {}  # the number of points, by their file
        self._told_of: set[Function] = set()
        self.dry_run_writes = 0

    @property
    def not_restored(self) -> int:
        """The number of points that could not be restored."""
        return sum(self._left_changed.values())

    async def follow(
        self,
        in_force: Callable[[], PlantCommand | None],
        nameplate: Nameplate | None,
        step: int,
        operating_point: Callable[[], OperatingPoint],
    ) -> None:
        """Send a command that is new or due to be checked. None restores the device."""
        command = in_force()
        if self._device.identity is None or (command and not nameplate):
            return
        now_s, follows_curves = time.monotonic(), self._writer and self._writer.by_setpoints
        asked = (command, nameplate, step if follows_curves else 0) if command else (None, None, 0)
        is_known = self._saved and self._saved.identity == self._device.identity
        is_due = now_s >= self._check_at_s and bool(command or (self._saved and self._saved.points))
        if asked == self._sent and is_known and not is_due:
            return
        try:
            if is_due or not command or self._times_closed != self._device.connection.times_closed:
                await self._device.identify()
                self._times_closed, self._check_at_s = (
                    self._device.connection.times_closed,
                    now_s + CHECK_S,
                )
            if command and nameplate:
                renews = now_s >= self._renew_at_s
                order = Order(command, REVERSION_S, renews, operating_point, in_force)
                await self._send(order, nameplate)
                self._renew_at_s = now_s + RENEW_S if renews else self._renew_at_s
            else:
                await self._restore(is_final=False)
            self._notices.clear("device_refused")
        except OvertakenError:
            self._sent = None
            return
        except NoResponseError:
            self._sent = None
            await asyncio.sleep(RETRY_S)
            return
        except DEVICE_FAULTS as error:
            message = self._notices.fault("did not take a command", error)
            self._notices.tell(Event("device_refused", "warning", message), in_log=True)
            self._renew_at_s = now_s + RENEW_S if now_s >= self._renew_at_s else self._renew_at_s
        self._sent = asked

    async def hand_back(self) -> None:
        """Restore the device at the end of a run.

        It gets all the time it needs while it answers, and `restore_timeout_s` to answer again.
        """
        self._notices.clear("device_not_restored")  # this is the last that the user hears of it
        give_up_at_s = None
        while self._saved and self._saved.points:
            writes = self._writer.registers.requests_answered if self._writer else 0
            try:
                await self._device.identify()
                await self._restore(is_final=True)
            except DEVICE_FAULTS as error:
                has_advanced = self._writer and self._writer.registers.requests_answered > writes
                if give_up_at_s is None:
                    log.warning(
                        "%s is not restored yet: %s. Trying for %g s.",
                        self._name,
                        error,
                        self._settings.restore_timeout_s,
                    )
                if give_up_at_s is None or has_advanced:
                    give_up_at_s = time.monotonic() + self._settings.restore_timeout_s
                if time.monotonic() < give_up_at_s:
                    await asyncio.sleep(RETRY_S)
                    continue
                self._name_failures(dict.fromkeys(self._saved.points, str(error)))
            break
        if self._saved is None:
            self._name_other_records()
        else:
            self._saved.unlock()

    async def _send(self, order: Order, nameplate: Nameplate) -> None:
        writer = await self._take()
        writer.nameplate = nameplate
        self._notices.clear("device_restored")
        try:
            await writer.send(order)
        finally:
            for function in writer.by_setpoints.keys() - self._told_of:
                message = (
                    f"{self._name} gets setpoints in place of its {function.name} function: "
                    f"{writer.by_setpoints[function]}."
                )
                self._notices.tell(Event("device_setpoints_only", "info", message), in_log=True)
            self._told_of = set(writer.by_setpoints)

    async def _restore(self, is_final: bool) -> None:
        record = self._record()
        if self._writer and not self._is_recovering:
            await self._release(self._writer, "", is_final)
        elif record.exists:
            with suppress(InUseError):  # the run that saved them is still going
                await self._take()
                if not record.points:  # a run that only reads must not keep another out
                    self._writer = None
                    record.unlock()

    def _record(self) -> SavedOnDisk:
        """The saved registers of the device that answers now, which may have been replaced."""
        identity = self._device.identity
        assert identity is not None
        if self._saved and self._saved.identity == identity:
            return self._saved
        if self._saved:
            self._name_failures(
                dict.fromkeys(self._saved.points, f"{identity} answers in its place")
            )
            self._saved.unlock()
        self._writer = None
        self._saved = SavedOnDisk(self._device.connection.address, self._device.unit, identity)
        self._name_other_records()
        return self._saved

    async def _take(self) -> CommandWriter:
        """Lock the device for this run, and first restore what an earlier run left changed."""
        record, settings = self._record(), self._settings
        if not self._writer:
            if not settings.dry_run:
                record.lock()
            try:
                record.load()
            except DeviceError:
                record.unlock()
                raise
            dry_run = self._list_write if settings.dry_run else None
            registers = Registers(Controls(self._device), record, settings.write_budget, dry_run)
            self._writer = CommandWriter(registers, self._nameplate, settings.scale)
            self._is_recovering = True
        if self._is_recovering:
            await self._release(self._writer, ", which an earlier run had left changed")
            self._writer.registers.writes.clear()  # the earlier run's budget kept room for those
            self._writer.registers.unanswered.clear()
            self._is_recovering = False
        return self._writer

    async def _release(self, writer: CommandWriter, remark: str, is_final: bool = True) -> None:
        record = writer.registers.saved
        if not record.points:
            await writer.release()
            return
        assumed = {key: record.points[key] for key in sorted(record.assumed)}
        failures = await writer.release(is_final)
        self._name_failures(failures)
        if failures or self._settings.dry_run:
            return
        message = f"{self._name} has its own settings back{remark}."
        if writer.keeps_limit_on:
            message = (
                f"{self._name} is released, but its power limit stays switched on at 100 % until "
                "the run ends. The switch has no writes left for another limit, unless "
                "external.write_budget is raised."
            )
        elif assumed:
            message += f" These could not be read beforehand, and are now: {_listed(assumed)}."
        event = Event(
            "device_restored", "warning" if assumed or writer.keeps_limit_on else "info", message
        )
        self._notices.tell(event, in_log=True)

    def _name_failures(self, failures: dict[str, str]) -> None:
        assert self._saved
        record = self._saved
        if self._settings.dry_run:
            return
        self._left_changed[str(record.path)] = len(failures)
        if failures:
            points = {key: record.points[key] for key in failures}
            reasons = "; ".join(dict.fromkeys(failures.values()))
            message = (
                f"{self._name}, {record.identity}, is not restored: {reasons}. "
                f"It had {_listed(points)}. The next start tries again, from {record.path}."
            )
            event = Event("device_not_restored", "warning", message, {"points": points})
            self._notices.tell(event, in_log=True)

    def _name_other_records(self) -> None:
        """Name what was saved at this address from another device, or at another from this one."""
        place, own = (str(self._device.connection.address), self._device.unit), self._saved
        for path, record in saved.records():
            is_moved = own and own.identity.is_unique and record.identity == own.identity
            if (own and path == own.path) or str(path) in self._left_changed:
                continue
            if (is_moved or (record.address, record.unit) == place) and not saved.is_in_use(path):
                self._left_changed[str(path)] = len(record.points)
                message = (
                    f"A run left {record.identity} changed, as unit {record.unit} at "
                    f"{record.address}, and it does not answer there now. "
                    f"It had {_listed(record.points)}. See {path}."
                )
                event = Event("device_not_restored", "warning", message, {"points": record.points})
                self._notices.tell(event, in_log=True)

    def _list_write(self, key: str, before: float | None, value: float | None) -> None:
        self.dry_run_writes += 1
        message = f"Dry run: {self._notices.plant_id} would write {_listed({key: value})}"
        message += "." if before is None else f", which holds {before:g}."
        self._notices.clear("device_dry_run")
        details = {"point": key, "value": value, "before": before}
        self._notices.tell(Event("device_dry_run", "info", message, details), in_log=True)


def _listed(points: dict[str, float | None]) -> str:
    shown = {key: '"not implemented"' if v is None else f"{v:g}" for key, v in points.items()}
    return ", ".join(f"{key} = {value}" for key, value in shown.items())
