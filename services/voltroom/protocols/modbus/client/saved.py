"""The values that a device's registers had before Voltroom wrote to them, kept on disk.

There is one file for each device, from before its first write until every register is restored. A
lock beside the file keeps a second run from commanding the same device.
"""

import hashlib
import json
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal

from filelock import FileLock, Timeout
from platformdirs import user_state_path
from pydantic import Field, ValidationError

from voltroom.protocols.modbus.address import SerialLine, TcpAddress
from voltroom.protocols.modbus.client.connection import DeviceError
from voltroom.protocols.modbus.client.habits import Identity
from voltroom_simulator.base.checked import Checked, Number, describe

PointKey = Annotated[str, Field(pattern=r"^(123|126|132|704|705|706|712)\.[\w.\[\]]+$")]


class InUseError(DeviceError):
    """Another run, or another plant of this one, commands the device."""


class Record(Checked):
    """A file of saved registers. A point is named as in "123.WMaxLimPct", in its own units."""

    version: Literal[1]
    address: str
    unit: int
    manufacturer: str
    model: str
    serial_number: str
    points: dict[PointKey, Number | None]  # None: it read "not implemented"
    assumed: list[str]  # these could not be read, and are given a neutral value

    @property
    def identity(self) -> Identity:
        return Identity(self.manufacturer, self.model, self.serial_number)


def folder() -> Path:
    """Where the files are. It is the user's and not a run's, so any later run finds them."""
    return user_state_path("voltroom", appauthor=False) / "devices"


def records() -> Iterator[tuple[Path, Record]]:
    """Every file that can be read."""
    for path in sorted(folder().glob("*.json")):
        with suppress(DeviceError):
            yield path, _read(path)


def is_in_use(path: Path) -> bool:
    """Whether the run that saved this file is still going."""
    try:
        with _lock_of(path):
            return False
    except OSError as error:
        return isinstance(error, Timeout)


def _lock_of(path: Path) -> FileLock:
    return FileLock(path.with_suffix(".lock"), blocking=False, thread_local=False)


class SavedRegisters:
    """The values to restore, in memory only."""

    def __init__(self) -> None:
        self.points: dict[str, float | None] = {}
        self.assumed: set[str] = set()

    def store(self) -> None:
        """Make what is saved outlast this process. Raises `DeviceError` if it cannot."""


class SavedOnDisk(SavedRegisters):
    """One device's file."""

    def __init__(self, address: TcpAddress | SerialLine, unit: int, identity: Identity) -> None:
        super().__init__()
        self._address, self._unit, self.identity = address, unit, identity
        self.path = folder() / f"{_file_stem(address, unit, identity)}.json"
        self._lock: FileLock | None = None

    @property
    def exists(self) -> bool:
        return os.access(self.path, os.F_OK)  # false, and no error, in a folder that is closed

    def lock(self) -> None:
        """Take the device for this run. The system frees the lock if the process dies."""
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            lock = _lock_of(self.path)
            lock.acquire()
        except Timeout:
            raise InUseError("another run or plant is commanding it") from None
        except OSError as error:
            raise self._cannot_save(error) from None
        self._lock = lock

    def unlock(self) -> None:
        if self._lock:
            self._lock.release()
        self._lock = None

    def load(self) -> None:
        """Take up what an earlier run left to be restored."""
        if self.exists:
            record = _read(self.path)
            self.points, self.assumed = dict(record.points), set(record.assumed)

    def store(self) -> None:
        if not self._lock:  # a dry run
            return
        try:
            if self.points:
                _write_atomically(self.path, self._record().model_dump_json(indent=2))
            else:
                self.path.unlink(missing_ok=True)
        except OSError as error:
            raise self._cannot_save(error) from None

    def _record(self) -> Record:
        place = {"version": 1, "address": str(self._address), "unit": self._unit}
        saved = {"points": self.points, "assumed": sorted(self.assumed)}
        return Record.model_validate(place | self.identity._asdict() | saved)

    def _cannot_save(self, error: OSError) -> DeviceError:
        return DeviceError(f"its registers cannot be saved in {self.path.parent}: {error.strerror}")


def _file_stem(address: TcpAddress | SerialLine, unit: int, identity: Identity) -> str:
    """A serial number stands for the host, so a device is known again after DHCP has moved it."""
    host, port = address if isinstance(address, TcpAddress) else (address.device, 0)
    key = json.dumps([*identity, None if identity.is_unique else host, port, unit])
    words = re.findall(r"[a-z0-9]+", f"{identity.manufacturer} {identity.serial_number}".lower())
    return "-".join([*words, hashlib.sha256(key.encode()).hexdigest()[:12]])


def _read(path: Path) -> Record:
    try:
        content = json.loads(path.read_bytes())
        version = content.get("version") if isinstance(content, dict) else None
        if isinstance(version, int) and version > 1:
            raise DeviceError(f"its saved registers in {path} are from a later Voltroom")
        return Record.model_validate(content)
    except (OSError, ValueError, RecursionError) as error:
        reason = describe(error) if isinstance(error, ValidationError) else str(error)
        raise DeviceError(
            f"its saved registers in {path} cannot be read ({reason.rstrip('.')}). "
            "Check the device's settings, and then delete that file"
        ) from None


def _write_atomically(path: Path, text: str) -> None:
    """After a power cut, the file is whole: either as it was, or as it is given here."""
    partial = path.with_suffix(".partial")
    with partial.open("w", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)
    with suppress(OSError):  # Windows cannot open a folder
        descriptor = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
