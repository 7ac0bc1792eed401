"""Modbus clients that share no code with the product: pysunspec2's, and a bare socket."""

import socket
import struct

from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP


def scanned(port, unit=1):
    device = SunSpecModbusClientDeviceTCP(slave_id=unit, ipport=port, timeout=60)
    device.scan()
    return device


def fresh(device, model_id):
    model = device.models[model_id][0]
    model.read()
    return model


def put(group, **values):
    """Write points in their own units, in one go."""
    for name, value in values.items():
        group.points[name].cvalue = value
    group.write()


def address_of(point):
    return point.model.model_addr + point.offset


def store_curve(model, points, y_name="Var", **more):
    """Fill in curve 2, without adopting it."""
    curve = model.Crv[1]
    for point, (x, y) in zip(curve.Pt, points, strict=False):
        put(point, **{"W" if model.model_id == 712 else "V": x, y_name: y})
    put(curve, ActPt=len(points), **more)


class Wire:
    """Requests as the Modbus specification spells them."""

    def __init__(self, port, source=None):
        self.socket = socket.create_connection(("127.0.0.1", port), 60, source and (source, 0))
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    @staticmethod
    def frame(pdu, unit=1, transaction=7):
        return struct.pack(">HHHB", transaction, 0, len(pdu) + 1, unit) + pdu

    def answer(self):
        """The next response's transaction and its PDU."""
        transaction, _, length, _ = struct.unpack(">HHHB", self.socket.recv(7, socket.MSG_WAITALL))
        return transaction, self.socket.recv(length - 1, socket.MSG_WAITALL)

    def ask(self, pdu, unit=1):
        self.socket.sendall(self.frame(pdu, unit))
        return self.answer()[1]

    def read(self, address, count, unit=1):
        response = self.ask(struct.pack(">BHH", 3, address, count), unit)
        assert response[0] == 3, f"exception {response[1]}"
        return response[2:]

    def write(self, address, *words, unit=1):
        """The exception code, or 0."""
        head = struct.pack(">BHHB", 16, address, len(words), 2 * len(words))
        response = self.ask(head + b"".join((w & 0xFFFF).to_bytes(2) for w in words), unit)
        return response[1] if response[0] & 0x80 else 0
