from pathlib import Path

import pytest

from rig.opendss import CIRCUIT, engine_v_pu, lane
from voltroom import InputError, power_flow

CASES = Path(__file__).parents[3] / "data/feeders"
LEVELS = """
New Transformer.reg phases=1 buses=[farm.2 boost.2] kvs=[7.62 7.62] kvas=[500 500] xhl=0.1
New Transformer.pole phases=1 windings=3 buses=[boost.2 home.1.0 home.0.2] kvs=[7.2 .12 .12]
New Transformer.pad buses=[shop end] conns=[wye delta] kvs=[0.48 12.47] kvas=[300 300]
New Transformer.two phases=1 buses=[end.1.2 hut.1] kvs=[12.47 .24] kvas=[25 25]
New Load.home phases=1 bus1=home.1.2 kv=0.24 kw=5
"""


def solved(file):
    result = power_flow(file)
    return {bus["id"]: bus["v_pu"] for bus in result["buses"]}, " ".join(result["notes"])


def test_missing_bases_come_from_the_source():
    v_pu, notes = solved(CASES / "no_bases.dss")
    bases = "set voltagebases=[12.47]", "calcvoltagebases"
    assert v_pu == pytest.approx(engine_v_pu(CASES / "no_bases.dss", *bases), abs=1e-6)
    assert "12.47 kV" in notes


def test_missing_bases_follow_every_kind_of_transformer(tmp_path):
    (tmp_path / "bare.dss").write_text(CIRCUIT + LEVELS)
    bases = "set voltagebases=[12.47 0.48 0.415692 0.207846]\ncalcvoltagebases"
    (tmp_path / "full.dss").write_text(CIRCUIT + LEVELS + bases)
    (v_pu, notes), (expected, no_notes) = (solved(tmp_path / f) for f in ("bare.dss", "full.dss"))
    assert v_pu == pytest.approx(expected, abs=1e-5)
    assert "taken from the source and the transformers" in notes
    assert not no_notes


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("wrong_base.dss", "bus h is probably wrong: with no load, h is at 1.73 pu"),
        ("load_without_kv.dss", "one is rated 12.47 kV on a 240 V connection, and so draws almost"),
    ],
)
def test_a_likely_slip_is_noted(name, expected):
    assert expected in solved(CASES / name)[1]


@pytest.mark.parametrize(
    "spelled",
    [
        lambda text: text,
        lambda text: text.replace(" frequency=50", "\nSet DefaultBaseFrequency=50"),
        lambda text: text.replace(" frequency=50", "").replace("Solve", "Set Frequency=50"),
    ],
    ids=["source only", "base set too late", "solution only"],
)
def test_a_model_that_names_50_hz_once_is_read_at_50_hz(spelled, tmp_path):
    text = (CASES / "50hz.dss").read_text()
    (tmp_path / "slip.dss").write_text(spelled(text))
    (tmp_path / "meant.dss").write_text(text.replace("Clear", "Set DefaultBaseFrequency=50"))
    v_pu, notes = solved(tmp_path / "slip.dss")
    assert v_pu == pytest.approx(engine_v_pu(tmp_path / "meant.dss"), abs=1e-6)
    assert "DefaultBaseFrequency=50" in notes


def test_frequencies_that_cannot_be_reconciled_are_named(tmp_path):
    text = (CASES / "50hz.dss").read_text().replace("Clear", "Set DefaultBaseFrequency=60")
    (tmp_path / "both.dss").write_text(text)
    with pytest.raises(InputError, match="source is at 50 Hz and its base frequency is 60 Hz"):
        power_flow(tmp_path / "both.dss")


def test_a_line_code_of_another_frequency_is_noted(tmp_path):
    _, notes = solved(lane(tmp_path, "New LineCode.4c_.35 basefreq=50"))
    assert "base frequency of LineCode.4c_.35 is 50 Hz" in notes


def test_values_without_names_go_to_the_next_properties():
    v_pu, _ = solved(CASES / "positional_pv.dss")
    assert (min(v_pu.values()), max(v_pu.values())) == pytest.approx((1.04, 1.0455), abs=1e-4)
