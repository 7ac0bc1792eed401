"""The modbus topic: a part of the trace of Modbus requests, as its readers check it."""

from typing import Annotated

from pydantic import BaseModel, Field

from voltroom.messages.wire import Versioned

_Name = Annotated[str, Field(max_length=300)]
_Sentences = Annotated[str, Field(max_length=3000)]
_Value = int | float | _Name | None


class TracedRequest(BaseModel):
    """A request with its answer. With no `function`, it is what an inverter did by itself."""

    step: int
    at_s: float
    client: _Name | None = None
    server: _Name | None = None
    unit: int | None = None
    kind: _Name | None = None
    device: _Name | None = None
    function: int | None = None
    address: int | None = None
    count: int | None = None
    times: int = 1
    exception: int | None = None
    status: _Name
    why: _Sentences = ""
    points: Annotated[dict[_Name, _Value], Field(max_length=125)] = Field(default_factory=dict)
    data: _Sentences | None = None


class FunctionStatus(BaseModel):
    function: _Name
    status: _Name
    why: _Sentences = ""


class RegisterWrites(BaseModel):
    """The number of writes to a point since the run began, and the last of them."""

    address: int
    point: _Name
    writes: int
    refused: int
    flash_writes: int | None = None
    value: _Value
    units: _Name = ""
    status: _Name
    step: int
    client: _Name


class TracedDevice(BaseModel):
    """A device that has been written to. It replaces what earlier messages said of it."""

    kind: _Name
    device: _Name
    functions: Annotated[list[FunctionStatus], Field(max_length=50)]
    registers: Annotated[list[RegisterWrites], Field(max_length=20_000)]


class TraceTotals(BaseModel):
    reads: int = 0
    writes: int = 0
    refused: int = 0
    not_listed: int = 0


class TraceMessage(Versioned):
    run: str
    step: int
    totals: TraceTotals
    requests: list[TracedRequest]
    devices: list[TracedDevice]
