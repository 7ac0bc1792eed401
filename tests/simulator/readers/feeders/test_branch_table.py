import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from voltroom_simulator.base.errors import InputError
from voltroom_simulator.readers.feeders import branch_table
from voltroom_simulator.readers.feeders.branch_table import read_branch_table

DATA = Path(branch_table.__file__).parent / "data"
HEADER = "from_bus,to_bus,r_ohm,x_ohm,to_bus_p_kw,to_bus_q_kvar\n"
CLEAN = HEADER + "1,2,0.5,1,1200,600\n2,3,1.5,2,0,0\n"


@pytest.fixture
def read(tmp_path):
    def read(text, kv=10.0, encoding="utf-8"):
        (tmp_path / "mill.csv").write_text(text, encoding=encoding)
        return read_branch_table(tmp_path / "mill.csv", kv)

    return read


def assert_is_the_clean_feeder(feeder):
    assert (feeder.name, feeder.bus_ids) == ("mill", ("1", "2", "3"))
    np.testing.assert_allclose(feeder.r_pu, [0.005, 0.015])  # 10 kV and 1 MVA make 100 Ω
    np.testing.assert_allclose(feeder.x_pu, [0.01, 0.02])
    np.testing.assert_allclose(feeder.load_kw, [0, 1200, 0])
    np.testing.assert_allclose(feeder.load_kvar, [0, 600, 0])


def test_ieee33_has_its_published_total_load():
    feeder = read_branch_table(DATA / "ieee33.csv", 12.66)
    assert (len(feeder.bus_ids), feeder.load_kw.sum(), feeder.load_kvar.sum()) == (33, 3715, 2300)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        "Mill feeder\n\nFrom;To;R (Ω);X (Ω);P (kW);Q (kVAr)\n"
        "1;2;0,5;1;1.200;600\n2;3;1,5;2;;\n;;;;;\n",
        "No.\tSending end\tReceiving end\tResistance\tReactance\tPL\tQL\n\t\t\tohm\tohm\tMW\tMvar\n"
        "1\t1.0\t2.0\t0.5\t1\t1.2\t0.6\n2\t2.0\t3.0\t1.5\t2\t-\t-\nTotal\t\t\t2\t3\t1.2\t0.6\n",
        "FromBus,ToBus,R (p.u.),X (p.u.),P k w,Q kvar\n"
        '1,2,0.5,1,"1,200.0",600\n2,3,1.5,2,0,0\nSource: survey',
        "from,to,length_m,r_ohm_per_km,x (ohm/km),p_kw,q_kvar\n"
        "1,2,500,1,2,1200,600\n2,3,2000,.75,1,0,0",
        "".join(f'"{line}"\n' for line in CLEAN.splitlines()),
        HEADER.replace("\n", ",status\n")
        + "1,2,0.5,1,1200,600,1\n2,3,1.5,2,0,0,closed\n3,1,1,1,0,0,open",
        HEADER.replace("\n", ",status\n") + "1,2,0.5,1,1200,600,1.00\n2,3,1.5,2,–,—,Closed.",
        HEADER + "1,2,0.5,1,1200,600\n" + HEADER + "2,3,1.5,2,0,0",
        HEADER + "1,2,0.5 Ω,1 ohm,1200 kW,600kVAr\n2,3,1.5 Ω,2 ohm,0 kW,0 kvar",
        "from,to,Length (ft),R (ohm/mile),X (ohm/mile),p_kw,q_kvar,P loss (kW),Q flow (kvar)\n"
        "1,2,2640,1,2,1200,600,7,7\n2,3,10560,.75,1,0,0,7,7",
    ],
    ids=[
        *("clean", "european", "unit row", "per unit", "per km", "quoted lines", "open tie"),
        *("typed by hand", "header twice", "units in cells", "feet and results"),
    ],
)
def test_a_table_reads_alike_however_it_was_written(read, text, encoding):
    assert_is_the_clean_feeder(read(text, encoding=encoding))


def test_a_workbook_reads_like_its_csv(tmp_path):
    book = openpyxl.Workbook()
    for row in (HEADER.strip().split(","), [1, 2, 0.5, 1, 1200, 600], [2, 3, 1.5, 2]):
        book.active.append(row)
    book.save(tmp_path / "mill.xlsx")
    assert_is_the_clean_feeder(read_branch_table(tmp_path / "mill.xlsx", 10))


def test_only_ohms_need_the_voltage(read):
    assert read(CLEAN.replace("_ohm", "_pu"), kv=None).base_kv.tolist() == [1, 1, 1]
    with pytest.raises(InputError, match="--kv or the scenario key kv"):
        read(CLEAN, kv=None)


def test_ratings_and_capacitors_are_optional_for_each_row(read):
    feeder = read(
        HEADER.replace("\n", ",Rating (A),cap_kvar\n") + "1,2,1,1,0,0,100,\n2,3,1,1,0,0,,300"
    )
    np.testing.assert_allclose(feeder.rating_kva, [1732.05, np.inf], rtol=1e-5)
    assert feeder.shunt_kvar.tolist() == [0, 0, 300]


@pytest.mark.parametrize(
    ("ends", "order"),
    [
        (["10,2", "1,10"], ("1", "2", "10")),
        (["2,1", "2,3"], ("1", "2", "3")),
        (["0,1", "1,2"], ("0", "1", "2")),
        (["sub,1", "1,2"], ("sub", "1", "2")),
        (["50,7", "7,20"], ("50", "7", "20")),
        (["mill,farm", "sub,mill"], ("sub", "mill", "farm")),
    ],
)
def test_the_source_comes_first(read, ends, order):
    assert read(HEADER + "".join(f"{pair},1,1,0,0\n" for pair in ends)).bus_ids == order


def test_taking_bus_1_as_the_source_though_it_is_fed_has_a_note(read):
    assert 'fed from bus "100"' in read(CLEAN + "100,1,1,1,0,0").notes[0]
    assert not read(CLEAN).notes


def test_a_limit_on_the_flow_is_a_rating(read):
    feeder = read(HEADER.replace("\n", ",Flow limit (MVA)\n") + "1,2,1,1,0,0,5")
    assert feeder.rating_kva.tolist() == [5000]


def test_an_open_tie_to_the_source_does_not_feed_it(read):
    rows = "sub,mill,1,1,0,0,1\nmill,farm,1,1,0,0,1\nfarm,sub,1,1,0,0,0"
    assert read(HEADER.replace("\n", ",status\n") + rows).bus_ids == ("sub", "mill", "farm")


def test_first_and_last_rows_without_a_bare_number_are_branches(read):
    feeder = read(HEADER + "sub,mill,1 Ω,1 Ω,5 kW,1 kvar\nmill,farm,1 Ω,1 Ω,7 kW,1 kvar")
    assert feeder.load_kw.tolist() == [0, 5, 7]


@pytest.mark.parametrize(
    ("title", "unit"),
    [
        ("Base: 10 kV, 10 MVA", "pu"),
        ("Sbase = 10000 kVA", "pu"),
        ("baseMVA,10", "pu"),
        ("Base load 5 MVA", "pu on 10 MVA"),
    ],
)
def test_per_unit_is_on_the_base_that_the_file_states(read, title, unit):
    header = f"from,to,R ({unit}),X ({unit}),p_kw,q_kvar"
    feeder = read(f"{title}\n{header}\n1,2,0.05,0.1,1200,600\n2,3,0.15,0.2,0,0")
    assert_is_the_clean_feeder(feeder)
    assert "on 10 MVA" in feeder.notes[0]


def test_a_loop_may_repeat_its_far_buss_load(read):
    feeder = read(CLEAN + "3,2,1,1,1200,0\n")
    assert not feeder.is_radial
    assert (feeder.load_kw[1], feeder.load_kvar[1]) == (1200, 600)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN + "\n40,41,1,1,5,5", 'line 5: bus "40" is not connected'),
        (CLEAN + "3,3,1,1,0,0", "line 4: the branch starts and ends at one bus"),
        (CLEAN + "3,4,0,0,0,0", "line 4: the branch has zero impedance"),
        (CLEAN + "3,4,-1,1,0,0", "line 4: the resistance is negative"),
        (CLEAN + "3,4,1,1,#REF!,0", 'line 4: to_bus_p_kw is "#REF!"'),
        (CLEAN + "3,4,nan,1,0,0", 'line 4: r_ohm is "nan"'),
        (CLEAN + "3,4", "line 4: r_ohm is empty"),
        (CLEAN + "3,,1,1,0,0", "line 4: to_bus is empty"),
        (CLEAN + "3,4,0,5,1,0,0", "line 4: the row has more values"),
        (CLEAN + "3,2,1,1,70,0", 'line 4: an earlier row gives bus "2" another'),
        (HEADER + "a,b,1,1,0,0\nc,b,1,1,0,0", "only one can be the source"),
        (HEADER + "sub,mill,1,1,0,0\nmill,farm,,,70,30", "line 3: r_ohm is empty"),
        (CLEAN.replace("r_ohm", "R"), 'column "R" has no unit'),
        (CLEAN.replace("r_ohm", "R (ohm/1000 ft)"), "has no unit that is known"),
        (CLEAN.replace("r_ohm", "R (ohms/meter)"), "has no unit that is known"),
        (CLEAN.replace("r_ohm", "R (milli-ohm)"), "has no unit that is known"),
        (CLEAN.replace("r_ohm", "R (pu/km)"), "has no unit that is known"),
        (CLEAN.replace("1200", "1.2 MW"), 'line 2: to_bus_p_kw is "1.2 MW"'),
        (CLEAN.replace("to_bus_p_kw", "from_bus_p_kw"), "Add one named to_bus_p_kw"),
        ("Base 1 MVA\n" + CLEAN.replace("_ohm", " (pu on 10 MVA)"), "do not give one base"),
        (
            HEADER.replace("\n", ",status\n") + "1,2,1,1,0,0,1\n3,2,1,1,0,0,0",
            'line 3: bus "3" is not connected',
        ),
        (CLEAN.replace("x_ohm", "notes"), "Add one named x_ohm"),
        (HEADER, "no branches"),
        ("time,ghi\n1,2", "no header of a branch table"),
        ("", "is empty"),
    ],
)
def test_a_faulty_table_is_refused_with_its_line_and_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_too_many_buses_are_refused(read, monkeypatch):
    monkeypatch.setattr("voltroom_simulator.network.feeder.MAX_BUSES", 2)
    with pytest.raises(InputError, match="3 buses; the limit is 2"):
        read(CLEAN)


def test_reading_a_feeder_and_the_default_weather_does_not_import_pandas():
    script = f"""
import pathlib, sys
from voltroom_simulator.readers.feeders.branch_table import read_branch_table
from voltroom_simulator.weather.replay import Sensor, WeatherSettings, open_weather
read_branch_table(pathlib.Path({str(DATA / "das15.csv")!r}), 11)
open_weather(WeatherSettings(), [Sensor()], 1)
sys.exit("pandas" in sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
