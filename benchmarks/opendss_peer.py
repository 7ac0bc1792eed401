"""The loop that people build by hand: OpenDSS for the feeder, and `opender` for each inverter."""

from collections.abc import Iterator, Mapping

import numpy as np
import opender
import opendssdirect

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.model.model import Model


def _circuit(model: Model, load_scale: float) -> opendssdirect.OpenDSSDirect:
    feeder, dss = model.feeder, opendssdirect.NewContext()
    kv = feeder.base_kv[0]
    lines = [f"new circuit.peer bus1=b{feeder.source} basekv={kv} pu=1 mvasc3=1e9 mvasc1=1e9"]
    for k, (near, far) in enumerate(zip(feeder.from_bus, feeder.to_bus, strict=True)):
        r, x = kv**2 * feeder.r_pu[k], kv**2 * feeder.x_pu[k]
        ohms = f"r1={r} x1={x} r0={r} x0={x} c1=0 c0=0"
        lines.append(f"new line.l{k} bus1=b{near} bus2=b{far} {ohms}")
    for bus, kva in enumerate(load_scale * feeder.load_kva):
        if kva:
            power = f"kw={kva.real} kvar={kva.imag} vminpu=0.5 vmaxpu=1.5"
            lines.append(f"new load.d{bus} bus1=b{bus} kv={kv} {power}")
    dss.Commands([*lines, f"set voltagebases=[{kv}]", "calcvoltagebases"])
    return dss


def with_opender(
    model: Model, load_scale: float, available_kw: FloatArray, changes: Mapping[str, float] = {}
) -> Iterator[FloatArray]:
    """Each step's bus voltages. One pass a step, for speed: inverters see the last step's.

    `changes` are to the inverters' settings, by `opender`'s names.
    """
    dss, plants, kv = _circuit(model, load_scale), model.plants, model.feeder.base_kv[0]
    opender.DER.t_s = model.step_s
    inverters = []
    for k, (bus, kw, kva) in enumerate(
        zip(plants.bus, plants.rated_kw, plants.rated_kva, strict=True)
    ):
        dss(f"new generator.g{k} bus1=b{bus} kv={kv} kw=0 kvar=0 vminpu=0.5 vmaxpu=1.5")
        inverter = opender.DER_PV()
        settings = inverter.der_file
        settings.NP_VA_MAX, settings.NP_P_MAX = 1e3 * kva, 1e3 * kw
        settings.NP_Q_MAX_INJ = settings.NP_Q_MAX_ABS = 0.44e3 * kva
        settings.QV_MODE_ENABLE = settings.PV_MODE_ENABLE = True
        settings.NP_PHASE, settings.OV1_TRIP_V, settings.ES_V_HIGH = "SINGLE", 1.2, 1.06
        for name, value in changes.items():
            setattr(settings, name, value)
        inverters.append(inverter)
    nodes = [dss.Circuit.AllBusNames().index(f"b{bus}") for bus in plants.bus]
    v_pu = np.ones(len(model.feeder.bus_ids))
    for row in available_kw:
        for k, inverter in enumerate(inverters):
            inverter.update_der_input(v_pu=v_pu[nodes[k]], theta=0, p_dc_kw=row[k], f=60)
            p_w, q_var = inverter.run()
            dss.Generators.Idx(k + 1)
            dss.Generators.kW(p_w / 1e3)
            dss.Generators.kvar(q_var / 1e3)
        dss.Solution.Solve()
        v_pu = np.asarray(dss.Circuit.AllNodeVmagPUByPhase(1))
        dss.Circuit.Losses()
        yield v_pu


def with_invcontrol(
    model: Model, load_scale: float, available_kw: FloatArray
) -> Iterator[FloatArray]:
    """The same with OpenDSS's own inverter control, which has no response times."""
    dss, plants, kv = _circuit(model, load_scale), model.plants, model.feeder.base_kv[0]
    for k, (bus, kw, kva) in enumerate(
        zip(plants.bus, plants.rated_kw, plants.rated_kva, strict=True)
    ):
        rating = f"pmpp={kw} kva={kva} kvarmax={0.44 * kva} kvarmaxabs={0.44 * kva}"
        dss(f"new pvsystem.p{k} bus1=b{bus} kv={kv} {rating} %cutin=0 %cutout=0 vmaxpu=1.5")
    dss("""
        new xycurve.q npts=6 xarray=[0.5 0.92 0.98 1.02 1.08 1.5] yarray=[1 1 0 0 -1 -1]
        new xycurve.p npts=4 xarray=[0.5 1.06 1.1 1.5] yarray=[1 1 0 0]
        new invcontrol.c combimode=vv_vw vvc_curve1=q voltwatt_curve=p refreactivepower=varmax
        set maxcontroliter=200
    """)
    for row in available_kw / plants.rated_kw:
        for k, share in enumerate(row):
            dss.PVsystems.Idx(k + 1)
            dss.PVsystems.Irradiance(share)
        dss.Solution.Solve()
        dss.Circuit.Losses()
        yield np.asarray(dss.Circuit.AllNodeVmagPUByPhase(1))
