"""Mock SunSpec inverters with the habits that vendors' documents and open clients describe.

They share no code with the product. The registers are laid out from SunSpec's JSON models, and
served by a bare socket as the Modbus specification spells it. Values are raw counts, named as in
"123.WMaxLimPct" or "126.curve2.V1".
"""

import json
import socket
import socketserver
import struct
import threading
import time
from collections import Counter
from contextlib import suppress
from importlib.resources import files
from typing import NamedTuple

CYCLIC = {"Conn", "WMaxLimPct", "OutPFSet", "VArWMaxPct", "VArMaxPct", "VArAvalPct"}
CYCLIC |= {"VarSet", "VarSetPct", "PFWInj.PF", "PFWInj.Ext"}
"""SMA and KACO let only setpoints be written cyclically. All else is in flash."""

REACTIVE_SWITCHES = ("123.OutPFSet_Ena", "123.VArPct_Ena", "126.ModEna")
REACTIVE_SWITCHES += ("704.PFWInjEna", "704.VarSetEna", "705.Ena", "712.Ena")
TIMERS = {
    "123.WMaxLim_Ena": "123.WMaxLimPct_RvrtTms",
    "123.VArPct_Ena": "123.VArPct_RvrtTms",
    "123.OutPFSet_Ena": "123.OutPFSet_RvrtTms",
}
_UNIMPLEMENTED = {
    "int16": -0x8000,
    "sunssf": -0x8000,
    "int32": -0x8000_0000,
    "acc32": 0,
    "acc64": 0,
}


class Request(NamedTuple):
    function: int
    address: int
    count: int
    names: tuple
    at_s: float


class Refusal(Exception):
    """Its argument is the exception code."""


def _points(group, prefix, curves, points):
    for point in group["points"]:
        yield prefix + point["name"], point
    for inner in group.get("groups", ()):
        count = {"NPt": points}.get(inner["count"], curves) if "count" in inner else None
        for number in [""] if count is None else range(1, count + 1):
            yield from _points(inner, f"{prefix}{inner['name']}{number}.", curves, points)


class Inverter:
    """A 10 kW, 230/400 V inverter in 8 kW of sun, right by the specification, with model 123."""

    manufacturer, unit, models, curves = "Acme", 1, (1, 103, 120, 121, 122, 123), 2
    delay_s, longest_read, polls = 0, 125, 0

    def __init__(self, serial="4711", port=0, values=None, **habits):
        vars(self).update(habits)
        self.words, self.points, self._names = {40000: 0x5375, 40001: 0x6E53}, {}, {}
        for model in self.models:
            self._lay_out(model)
        self.words |= {(end := 40000 + len(self.words)): 0xFFFF, end + 1: 0}
        self.update(
            self.commissioned() | {"1.Mn": self.manufacturer, "1.Md": "X10", "1.SN": serial}
        )
        self.update(values or {})
        self.requests, self.writes, self.needless_writes = [], Counter(), []
        self.complaints, self.on_write = [], lambda names: None
        self._lock, self._sockets = threading.RLock(), []
        self.at_start = self.settings()
        self.listen(port)

    def commissioned(self):
        values = {"120.WRtg": 1000, "120.WRtg_SF": 1, "120.VARtg": 1100, "120.VARtg_SF": 1}
        values |= {"120.VArRtgQ1": 500, "120.VArRtg_SF": 1, "121.VRef": 230, "121.VRef_SF": 0}
        values |= {"121.WMax": 1000, "121.WMax_SF": 1}
        for model in (101, 103):
            readings = {"W_SF": 0, "VAr_SF": 0, "PhVphA": 2310, "V_SF": -1, "St": 4}
            values |= {f"{model}.{name}": value for name, value in readings.items()}
        values |= {
            name: 0
            for name in self.points
            if name.startswith("123.") and name[4:] not in ("ID", "L")
        }
        values |= {"123.Conn": 1, "123.WMaxLimPct": 10000, "123.WMaxLimPct_SF": -2}
        return values | {"123.OutPFSet": 1000, "123.OutPFSet_SF": -3, "123.VArPct_SF": -1}

    def __getitem__(self, name):
        address, point = self.points[name]
        data = b"".join(self.words[address + n].to_bytes(2) for n in range(point["size"]))
        return int.from_bytes(data, signed=point["type"].startswith(("int", "sunssf")))

    def __setitem__(self, name, value):
        """None is "not implemented"."""
        address, point = self.points[name]
        size = 2 * point["size"]
        if point["type"] == "string":
            data = (value or "").encode().ljust(size, b"\0")
        else:
            value = _UNIMPLEMENTED.get(point["type"], -1) if value is None else round(value)
            data = (value % 256**size).to_bytes(size)
        self.words.update(enumerate(struct.unpack(f">{size // 2}H", data), address))

    def update(self, values):
        for name, value in values.items():
            if name in self.points:
                self[name] = value

    def settings(self):
        """Every point of the models that a controller might write to."""
        with self._lock:
            return {
                name: self[name] for name in self.points if int(name.split(".")[0]) in _CONTROLS
            }

    def changed(self):
        return {
            name: value for name, value in self.settings().items() if value != self.at_start[name]
        }

    def written(self):
        """The names of the points written, in order."""
        return [name for each in list(self.requests) if each.function != 3 for name in each.names]

    def in_flash(self, name):
        return name.partition(".")[2] not in CYCLIC

    def flash_writes(self):
        return {name: count for name, count in dict(self.writes).items() if self.in_flash(name)}

    def in_force(self, name):
        return self[name]

    @property
    def w(self):
        limit_w = (
            self.in_force("123.WMaxLimPct") if self.in_force("123.WMaxLim_Ena") == 1 else 10000
        )
        return min(8000, limit_w) if self["123.Conn"] else 0

    @property
    def var(self):
        if self.in_force("123.VArPct_Ena") != 1:
            return 0
        name, base = {1: ("VArWMaxPct", 10), 2: ("VArMaxPct", 5), 3: ("VArAvalPct", 5)}[
            self["123.VArPct_Mod"]
        ]
        return base * self.in_force(f"123.{name}")

    def measure(self):
        self.update({"101.W": self.w, "103.W": self.w, "101.VAr": self.var, "103.VAr": self.var})

    def check_read(self, names):
        pass

    def shown(self, address):
        return self.words[address]

    def check_write(self, function, names):
        pass

    def after_write(self, names):
        pass

    @property
    def address(self):
        return f"127.0.0.1:{self.port}"

    def listen(self, port):
        device = self

        class Handler(socketserver.BaseRequestHandler):
            def handle(self):
                device._sockets.append(self.request)
                with suppress(OSError):
                    while len(head := self.request.recv(7, socket.MSG_WAITALL)) == 7:
                        transaction, _, length, unit = struct.unpack(">HHHB", head)
                        pdu = device._answer(
                            unit, self.request.recv(length - 1, socket.MSG_WAITALL)
                        )
                        time.sleep(device.delay_s)
                        self.request.sendall(
                            struct.pack(">HHHB", transaction, 0, len(pdu) + 1, unit) + pdu
                        )

        class Server(socketserver.ThreadingTCPServer):
            allow_reuse_address = daemon_threads = True

        self._server = Server(("127.0.0.1", port), Handler)
        self.port = self._server.server_address[1]
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()

    def unplug(self):
        self._server.shutdown()
        self._server.server_close()
        self.hang_up()

    def hang_up(self):
        while self._sockets:
            with suppress(OSError):
                self._sockets.pop().shutdown(socket.SHUT_RDWR)

    def _lay_out(self, model):
        text = (files("sunspec2") / f"models/json/model_{model}.json").read_text("utf-8")
        start = 40000 + len(self.words)
        for name, point in _points(json.loads(text)["group"], f"{model}.", self.curves, 6):
            address = 40000 + len(self.words)
            self.points[name] = address, point
            self._names |= dict.fromkeys(range(address, address + point["size"]), name)
            self[name] = None
        self.update({f"{model}.ID": model, f"{model}.L": 40000 + len(self.words) - start - 2})

    def _answer(self, unit, pdu):
        function, address, count = struct.unpack(">BHH", pdu[:5])
        words = [count] if function == 6 else struct.unpack(f">{len(pdu[6:]) // 2}H", pdu[6:])
        span = range(address, address + (1 if function == 6 else count))
        names = tuple(dict.fromkeys(self._names[each] for each in span if each in self._names))
        with self._lock:
            self.requests.append(Request(function, address, len(span), names, time.monotonic()))
            try:
                if unit != self.unit:
                    raise Refusal(11)
                if function not in (3, 6, 16) or any(each not in self.words for each in span):
                    raise Refusal(2 if function in (3, 6, 16) else 1)
                if function != 3:
                    self._write(function, names, dict(zip(span, words, strict=True)))
                    return pdu[:5]
                if count > self.longest_read:
                    raise Refusal(3)
                self.check_read(names)
                self.polls += "101.W" in names or "103.W" in names
                self.measure()
                return struct.pack(f">BB{count}H", 3, 2 * count, *map(self.shown, span))
            except Refusal as refusal:
                return bytes([function | 0x80, refusal.args[0]])

    def _write(self, function, names, words):
        for name in names:
            point = self.points[name][1]
            unimplemented = _UNIMPLEMENTED.get(point["type"], 256 ** (2 * point["size"]) - 1)
            is_missing = self.at_start.get(name, unimplemented) == unimplemented
            if point.get("access") != "RW" or is_missing:
                raise Refusal(2)
        self.check_write(function, names)
        self.on_write(names)
        if all(self.words[address] == word for address, word in words.items()):
            self.needless_writes += [n for n in names if self.in_flash(n) and "AdptCrv" not in n]
        self.words.update(words)
        self.writes.update(names)
        self.after_write(names)
        if len(on := [n for n in REACTIVE_SWITCHES if n in self.points and self[n] == 1]) > 1:
            self.complaints.append(f"{on} are on together")


_CONTROLS = (121, 123, 126, 132, 704, 705, 706, 712)
_NO_FIXED_VAR = ("VArWMaxPct", "VArMaxPct", "VArAvalPct", "VArPct_Mod", "VArPct_Ena", "VArPct_SF")
_NO_FIXED_VAR += ("VArPct_RvrtTms", "OutPFSet", "OutPFSet_Ena", "OutPFSet_RvrtTms", "OutPFSet_SF")


class LimitOnly(Inverter):
    """Fixed var and power factor are optional in model 123, and it has neither."""

    def commissioned(self):
        return super().commissioned() | {f"123.{name}": None for name in _NO_FIXED_VAR}


class Sma(Inverter):
    """It has commissioned Q(U) and P(U) curves, and no timer. Q refers to its rated power."""

    manufacturer, unit, models = "SMA", 126, (1, 103, 120, 121, 122, 123, 126, 132)

    def commissioned(self):
        values = super().commissioned() | {"123.VArPct_Mod": 1}
        values |= {
            name: None for name in values if name.endswith(("Tms", "VArMaxPct", "VArAvalPct"))
        }
        for model, y, points in (
            (126, "VAr", [(930, 440), (970, 0), (1030, 0), (1070, -440)]),
            (132, "W", [(1100, 1000), (1120, 0)]),
        ):
            head = {
                "ActCrv": 1,
                "ModEna": 1,
                "NCrv": self.curves,
                "NPt": 8,
                "V_SF": -1,
                "DeptRef_SF": -1,
            }
            for number in range(1, self.curves + 1):
                own = points if number == 1 else []
                curve = {
                    "ActPt": len(own),
                    "DeptRef": 1,
                    "RmpTms": 10,
                    "RmpPt1Tms": 10,
                    "ReadOnly": 0,
                }
                for n, pair in enumerate(own + [(0, 0)] * (8 - len(own)), 1):
                    curve[f"V{n}"], curve[f"{y}{n}"] = pair
                head |= {f"curve{number}.{name}": value for name, value in curve.items()}
            values |= {f"{model}.{name}": value for name, value in head.items()}
        return values

    def active_curve(self, model):
        """Its points in counts of 0.1 %, or None while it is off."""
        at, y = f"{model}.curve{self[f'{model}.ActCrv']}.", "VAr" if model == 126 else "W"
        points = [
            (self[f"{at}V{n}"], self[f"{at}{y}{n}"]) for n in range(1, 1 + self[f"{at}ActPt"])
        ]
        return points if self[f"{model}.ModEna"] else None

    def after_write(self, names):
        for model in {126, 132} & {*self.models}:
            points = self.active_curve(model)
            if points is not None and (
                len(points) < 2 or points != sorted(points, key=lambda p: p[0])
            ):
                self.complaints.append(f"it follows a half-written curve, {points}")


class Kaco(Sma):
    """Its modes are in flash too. It has timers, and no spare curve."""

    manufacturer, unit, curves = "KACO new energy", 3, 1

    def commissioned(self):
        return super().commissioned() | dict.fromkeys([*TIMERS.values(), "126.RvrtTms"], 0)


class WriteOnlySma(Sma):
    """Its setpoints read 0xFFFF, or with `refuses` a read that includes one is refused."""

    refuses = False
    hidden = ("123.Conn", "123.WMaxLimPct", "123.VArWMaxPct", "123.OutPFSet")

    def check_read(self, names):
        if self.refuses and {*names} & {*self.hidden}:
            raise Refusal(2)

    def shown(self, address):
        return 0xFFFF if self._names.get(address) in self.hidden else self.words[address]


class Fronius(Inverter):
    """Single-phase. A value acts when `…_Ena` is written, and any message restarts a timer."""

    manufacturer, models = "Fronius", (1, 101, 120, 121, 122, 123)

    def __init__(self, *arguments, **habits):
        self._latched = {}
        super().__init__(*arguments, **habits)
        self._latched = self.settings()

    def commissioned(self):
        return super().commissioned() | {"123.VArWMaxPct": None, "123.VArPct_Mod": 2}

    def in_flash(self, name):
        return super().in_flash(name) and not name.endswith("_Ena")

    def in_force(self, name):
        return self._latched[name]

    def after_write(self, names):
        for switch in {*names} & TIMERS.keys():
            stem = switch.removesuffix("_Ena").removesuffix("Pct")
            self._latched |= {name: self[name] for name in self._latched if name.startswith(stem)}

    def fall_silent(self):
        """Let every timer run out, as only an end to all messages does."""
        for switch, timer in TIMERS.items():
            if self._latched[timer]:
                self[switch] = self._latched[switch] = 0


class Kostal(LimitOnly):
    """Its limit is always enabled, and takes function 6 only."""

    manufacturer, unit = "KOSTAL", 71

    def commissioned(self):
        return super().commissioned() | {"123.WMaxLim_Ena": 1}

    def check_write(self, function, names):
        if function == 16 and "123.WMaxLimPct" in names:
            raise Refusal(2)


class Ieee1547(Inverter):
    """It has the 700 series, where curve 1 is read-only and a stored one is adopted."""

    models, curves = (1, 103, 120, 121, 123, 704, 705, 706), 3

    def commissioned(self):
        values = super().commissioned()
        of_series = (name for name in self.points if name.startswith("70"))
        values |= {name: 0 for name in of_series if not name.endswith((".ID", ".L"))}
        values |= {
            "704.WMaxLimPct": 10000,
            "704.WMaxLimPct_SF": -2,
            "704.PFWInj.PF": 1000,
            "704.PF_SF": -3,
            "704.VarSetPct_SF": -1,
        }
        for model, y, points in (
            (705, "Var", [(920, 440), (980, 0), (1020, 0), (1080, -440)]),
            (706, "W", [(1060, 1000), (1100, 200)]),
        ):
            head = {
                "Ena": 1,
                "AdptCrvRslt": 1,
                "NCrv": self.curves,
                "NPt": 6,
                "V_SF": -1,
                "DeptRef_SF": -1,
            }
            head |= {
                "Crv1.ActPt": len(points),
                "Crv1.ReadOnly": 1,
                "Crv1.RspTms": 7,
                "Crv1.VRef": 1000,
            }
            for n, pair in enumerate(points, 1):
                head[f"Crv1.Pt{n}.V"], head[f"Crv1.Pt{n}.{y}"] = pair
            values |= {f"{model}.{name}": value for name, value in head.items()}
        return values

    @property
    def w(self):
        limit_w = self["704.WMaxLimPct"] if self["704.WMaxLimPctEna"] else 10000
        return min(8000, limit_w) if self["123.Conn"] else 0

    @property
    def var(self):
        by_mode = {
            0: 10 * self["704.VarSetPct"],
            1: 5 * self["704.VarSetPct"],
            4: self["704.VarSet"],
        }
        return by_mode.get(self["704.VarSetMod"], 0) * self["704.VarSetEna"]

    def active_curve(self, model):
        at, y = f"{model}.Crv1.", "Var" if model == 705 else "W"
        points = [
            (self[f"{at}Pt{n}.V"], self[f"{at}Pt{n}.{y}"]) for n in range(1, 1 + self[f"{at}ActPt"])
        ]
        return points if self[f"{model}.Ena"] else None

    def check_write(self, function, names):
        if any(".Crv1." in name for name in names):
            raise Refusal(2)

    def after_write(self, names):
        for model in (705, 706):
            if f"{model}.AdptCrvReq" in names and (number := self[f"{model}.AdptCrvReq"]) > 1:
                stored = [
                    n
                    for n in self.points
                    if n.startswith(f"{model}.Crv{number}.") and "ReadOnly" not in n
                ]
                self.update({n.replace(f"Crv{number}.", "Crv1."): self[n] for n in stored})
