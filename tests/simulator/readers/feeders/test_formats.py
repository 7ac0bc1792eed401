import pickle
import shutil
import zipfile
from pathlib import Path

import openpyxl
import pytest

from rig import needs
from voltroom import InputError, load_scenario, power_flow

CASES = Path(__file__).parents[3] / "data/feeders"
TOML = needs.REPOSITORY / "simulator/voltroom_simulator/scenario/built_in/feeders/six-bus.toml"
CIM = """<?xml version="1.0" encoding="UTF-8"?>
<rdf:RDF xmlns:cim="http://iec.ch/TC57/CIM100#"><cim:ACLineSegment rdf:ID="_1"/></rdf:RDF>"""


@pytest.mark.parametrize("name", ["feeder", "feeder.txt", "feeder.csv", "feeder.json"])
@pytest.mark.parametrize(
    ("file", "lowest_pu"),
    [
        (CASES / "master.txt", 1.0394),
        (CASES / "case2.m", 0.9898),
        (CASES / "untyped_pv.json.gz", 1.02),
        (TOML, 0),
    ],
    ids=["opendss", "matpower", "pandapower", "toml"],
)
def test_the_content_tells_the_format_whatever_the_name(file, lowest_pu, name, tmp_path):
    buses = power_flow(shutil.copy(file, tmp_path / name))["buses"]
    assert buses == power_flow(file)["buses"]
    if lowest_pu:
        assert min(bus["v_pu"] for bus in buses) == pytest.approx(lowest_pu, abs=1e-4)


def test_a_branch_table_whose_title_sounds_like_a_script_is_a_table(tmp_path):
    rows = "from_bus,to_bus,r_ohm,x_ohm,to_bus_p_kw,to_bus_q_kvar\n1,2,1,1,100,0\n"
    (tmp_path / "a.txt").write_text(f"New line data\nCompile of 2024\n{rows}")
    assert len(power_flow(tmp_path / "a.txt", kv=11)["buses"]) == 2


def zipped_cim(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("net_EQ.xml", CIM)
        archive.writestr("net_TP.xml", CIM)


def pandapower_workbook(path):
    book = openpyxl.Workbook()
    for table in ("bus", "load", "ext_grid", "line"):
        book.create_sheet(table).append(["name", "from_bus", "to_bus"])
    book.save(path)


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        ("net.xml", CIM, "a CIM model.*CIMHub"),
        ("net.zip", zipped_cim, "a CIM model"),
        ("net.glm", "module powerflow;\nobject node:1 {\n phases ABCN;\n}", "GridLAB-D.*OpenDSS"),
        ("in.json", '{"version": "1.0", "type": "input", "is_batch": false}', "power-grid-model"),
        ("old.json", '{"node": [{"id": 1, "u_rated": 10500}]}', "power-grid-model"),
        ("net.xlsx", pandapower_workbook, "pandapower.from_excel"),
        ("net.p", lambda path: path.write_bytes(pickle.dumps({})), "from_pickle"),
        ("net.raw", "0, 100.0, 33, 0, 0, 60.0 / PSS(R)E-33\n", "psse2mpc"),
    ],
)
def test_a_format_that_is_not_read_is_named_with_its_conversion(name, content, expected, tmp_path):
    (content if callable(content) else lambda path: path.write_text(content))(tmp_path / name)
    with pytest.raises(InputError, match=expected):
        power_flow(tmp_path / name)


@pytest.mark.parametrize("name", ["master.txt", "case2.m"])
def test_a_feeder_that_is_given_as_a_scenario_is_sent_to_its_flag(name):
    with pytest.raises(InputError, match="--feeder"):
        load_scenario(CASES / name)
