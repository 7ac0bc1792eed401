"""pea51 with its capacitor, PV and background converters, in OpenDSS's harmonic mode."""

import numpy as np
import opendssdirect
import pytest
from pytest import approx

from voltroom_simulator.analysis.harmonics.network import HarmonicNetwork
from voltroom_simulator.analysis.harmonics.settings import HarmonicSettings
from voltroom_simulator.analysis.harmonics.spectra import CONVERTER_PCT, ORDERS, spectrum_pct
from voltroom_simulator.readers.feeders.loading import load_feeder

KV, OHM, AMPS = 22.0, 22.0**2, 1000 / (22.0 * 3**0.5)  # the bases, on 1 MVA
FEEDER, BACKGROUND = load_feeder("pea51"), 0.25
PLANTS_PU = {37: 0.6, 18: 0.3}
PV_PCT = spectrum_pct("measured", np.array(600.0))


def spectrum(name, pct):
    orders, sizes = [1, *ORDERS.tolist()], [100, *pct.tolist()]
    return f"new spectrum.{name} numharm=33 harmonic={orders} %mag={sizes} angle={[0] * 33}"


def linear_load(bus, kva, as_cigre):
    """OpenDSS has the parallel load. CIGRE's is put together from its reactors."""
    at = f"{bus} bus1=b{bus}"
    if not as_cigre:
        return [f"new load.l{at} kv={KV} kw={kva.real} kvar={kva.imag} %seriesrl=0 spectrum=none"]
    r_ohm = 1000 * OHM / kva.real
    x_ohm = r_ohm / max(6.7 * kva.imag / kva.real - 0.74, 1e-9)
    return [f"new reactor.s{at} r={r_ohm} x={0.073 * r_ohm}", f"new reactor.p{at} r=0 x={x_ohm}"]


def circuit(as_cigre):
    r_ohm = KV**2 / 100 / np.hypot(1, 10)
    source = f"r1={r_ohm} x1={10 * r_ohm} r0={r_ohm} x0={10 * r_ohm}"
    yield f"new circuit.pea51 bus1=b0 basekv={KV} {source}"
    yield from map(spectrum, ("pv", "six", "none"), (PV_PCT, CONVERTER_PCT["6-pulse"], 0 * PV_PCT))
    for k, (r, x) in enumerate(zip(OHM * FEEDER.r_pu, OHM * FEEDER.x_pu, strict=True)):
        ends = f"bus1=b{FEEDER.from_bus[k]} bus2=b{FEEDER.to_bus[k]}"
        yield f"new line.l{k} {ends} r1={r} x1={x} r0={r} x0={x} c1=0 c0=0 rg=0 xg=0"
    yield f"new capacitor.c bus1=b12 kv={KV} kvar=900"
    for bus, kva in enumerate(FEEDER.load_kva):
        share = 0 if bus in PLANTS_PU else BACKGROUND
        if kva:
            yield from linear_load(bus, (1 - share) * kva, as_cigre)
        amps = AMPS * PLANTS_PU.get(bus, share * abs(kva) / 1000)
        kind = "pv" if bus in PLANTS_PU else "six"
        yield f"new isource.i{bus} bus1=b{bus} amps={amps} spectrum={kind}"


@pytest.mark.parametrize("orders", [range(2, 21), range(21, 34)])
def test_harmonic_voltages_agree_with_opendss_within_one_per_cent(orders, tmp_path, monkeypatch):
    dss = opendssdirect.NewContext()
    monkeypatch.chdir(tmp_path)  # it saves the fundamental's solution to a file
    dss.Basic.DataPath(str(tmp_path))
    for line in (*circuit(orders[-1] <= 20), "solve", "set mode=harmonics"):
        dss.Text.Command(line)

    settings = HarmonicSettings(background_pct=100 * BACKGROUND)
    network = HarmonicNetwork(FEEDER, np.array(list(PLANTS_PU)), settings)
    currents_pu = np.outer(list(PLANTS_PU.values()), PV_PCT / 100)
    ours_pct = network.voltages_pct(np.ones(51), FEEDER.load_kva, currents_pu)
    assert ours_pct[:, np.array(orders) - 2].max() > 0.05
    for order in orders:
        dss.Text.Command(f"solve harmonics=[{order}]")
        volts = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusVMag(), strict=True))
        theirs_pct = [100 * volts[f"b{bus}.1"] / (1000 * KV / 3**0.5) for bus in range(51)]
        assert ours_pct[:, order - 2] == approx(theirs_pct, rel=0.01, abs=1e-9), order
