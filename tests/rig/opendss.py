"""A small unbalanced model of our own, and the plain OpenDSS engine as the judge of any model."""

import numpy as np

from rig import needs, scenarios

PUBLISHED = {
    13: "13Bus/IEEE13Nodeckt.dss",
    34: "34Bus/ieee34Mod1.dss",
    37: "37Bus/ieee37.dss",
    123: "123Bus/IEEE123Master.dss",
    8500: "8500-Node/Master.dss",
    "lv": "LVTestCase/Master.dss",
    "j1": "J1/Master_withPV.dss",
    "ckt5": "ckt5/Master_ckt5.dss",
}
CIRCUIT = """\
Clear
New Circuit.lane basekv=12.47 pu=1.02 bus1=head
New Line.trunk bus1=head bus2=mid r1=2 x1=3 r0=4 x0=8 c1=0 c0=0
New Line.cut bus1=mid bus2=gate switch=yes
New Line.tail bus1=gate bus2=end r1=3 x1=2 r0=5 x0=6 c1=0 c0=0
New Line.tie bus1=head bus2=end switch=yes enabled=no
New Line.spur bus1=mid.2 bus2=farm.2 phases=1 r1=4 x1=2 r0=4 x0=2 c1=0 c0=0
New Load.mill bus1=end kv=12.47 kw=600 kvar=250 conn=delta
New Load.farm bus1=farm.2 phases=1 kv=7.2 kw=150 kvar=50 model=2
New Capacitor.bank bus1=mid kv=12.47 kvar=300
"""
ENDING = "Set VoltageBases=[12.47]\nCalcVoltageBases\nSolve\n"


def published(nodes):
    return needs.shared_file(f"opendss/{PUBLISHED[nodes]}")


def lane(folder, more="", name="lane.dss"):
    (folder / name).write_text(f"{CIRCUIT}{more}\n{ENDING}")
    return folder / name


def plain_engine(file, *commands):
    import opendssdirect

    opendssdirect.Basic.AllowChangeDir(False)
    dss = opendssdirect.NewContext()
    settings = "set tolerance=1e-8 maxiterations=200 maxcontroliter=1000"
    for command in (f'redirect "{file}"', *commands, settings, "solve"):
        dss.Text.Command(command)
    return dss


def engine_v_pu(file, *commands):
    dss = plain_engine(file, *commands)
    return dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))


def engine_phasors_pu(dss):
    """Each node's voltage to ground, on its bus's base to ground."""
    volts = np.array(dss.Circuit.AllBusVolts()).view(complex)
    phasors_pu = np.array(dss.Circuit.AllBusMagPu()) * np.exp(1j * np.angle(volts))
    return dict(zip(dss.Circuit.AllNodeNames(), phasors_pu, strict=True))


def simulate(file, pv=(), **more):
    tables = {"feeder": str(file), "controller": {"name": "none"}, **more}
    return scenarios.simulate(scenarios.steady(load_scale=1.0, pv=list(pv)) | tables)


def by_bus(simulation, values=None):
    values = simulation.state.v_pu if values is None else values
    return dict(zip(simulation.model.feeder.bus_ids, values, strict=True))
