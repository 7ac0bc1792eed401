import struct
from pathlib import Path

import pytest

from rig.opendss import CIRCUIT, ENDING, engine_v_pu, lane, published
from voltroom import InputError, power_flow
from voltroom_simulator.base.errors import NoSolutionError
from voltroom_simulator.readers.opendss.circuit import open_circuit
from voltroom_simulator.solvers.opendss.network import Network

GENERATOR = "New Generator.g bus1=end kv=12.47 kw=10"


def v_pu(file, **more):
    return {bus["id"]: bus["v_pu"] for bus in power_flow(file, **more)["buses"]}


@pytest.mark.parametrize("nodes", [13, 123, 8500])
def test_published_models_solve_as_in_the_plain_engine(nodes):
    assert v_pu(published(nodes)) == pytest.approx(engine_v_pu(published(nodes)), abs=1e-6)


def test_load_scale_and_source_voltage_act_as_the_engines_own(tmp_path):
    expected = engine_v_pu(lane(tmp_path), "set loadmult=0.6", "vsource.source.pu=1.04")
    ours = v_pu(lane(tmp_path), load_scale=0.6, source_pu=1.04)
    assert ours == pytest.approx(expected, abs=1e-6)


def test_a_load_past_collapse_has_no_solution_though_the_engine_converges(tmp_path):
    # Its lines can carry about 5 MW to the mill, which asks for 30.
    assert engine_v_pu(lane(tmp_path), "set loadmult=50")["end.1"] < 0.5
    with pytest.raises(NoSolutionError):
        power_flow(lane(tmp_path), load_scale=50)


def test_a_bus_with_too_high_a_base_voltage_is_not_taken_for_a_collapse(tmp_path):
    shop = (
        "New Transformer.t buses=[end shop] kvs=[12.47 0.48] kvas=[100 100]\n"
        "New Load.shop bus1=shop kv=0.48 kw=50"
    )
    file = lane(tmp_path, shop)
    assert v_pu(file)["shop.1"] == pytest.approx(0.48 / 12.47, rel=0.05)


def test_a_model_from_windows_finds_its_files(tmp_path):
    (tmp_path / "Parts").mkdir()
    (tmp_path / "Parts/Net Work.DSS").write_text(CIRCUIT, "utf-16", newline="\r\n")
    (tmp_path / "xy.csv").write_text("bus,x,y\nHEAD,1,2\n")
    master = f'/* café\nExport */\nRedirect "parts\\net work.dss" ! all\n{ENDING}BusCoords XY.csv'
    (tmp_path / "Master.DSS").write_text(master, "cp1252", newline="\r\n")
    assert v_pu(tmp_path / "Master.DSS") == pytest.approx(engine_v_pu(lane(tmp_path)), abs=1e-6)


def test_a_model_pasted_from_a_document_reads_like_a_typed_one(tmp_path):
    typed = 'New Load.x bus1="end" kv=12.47 kw=90 kvar=-40'
    pasted = "\ufeffNew Load.x bus1=“end” kv=12.47\xa0kw=90 kvar=−40"
    (tmp_path / "pasted.dss").write_text(f"{CIRCUIT}{pasted}\n{ENDING}", "utf-8")
    expected = engine_v_pu(lane(tmp_path, typed))
    assert v_pu(tmp_path / "pasted.dss") == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("folder", "content", "written"),
    [
        ("Feeder (1)", b"0.5\n2\n", "mult=(file=shape)"),
        ("O'Brien", struct.pack("<2f", 0.5, 2), "sngfile=shape"),
        ("plain", "0.5\r\n2\r\n".encode("utf-8-sig"), "csvfile=shape"),
        ("plain", "0.5\r\n2\r\n".encode("utf-16"), "mult=[file=shape]"),
    ],
    ids=["brackets", "apostrophe", "byte-order mark", "utf-16"],
)
def test_a_data_file_is_read_wherever_and_however_it_was_saved(tmp_path, folder, content, written):
    (tmp_path / folder).mkdir()
    (tmp_path / folder / "shape").write_bytes(content)
    engine, _ = open_circuit(lane(tmp_path / folder, f"New Loadshape.s npts=2 {written}"))
    engine.dss.LoadShape.Name("s")
    assert list(engine.dss.LoadShape.PMult()) == [0.5, 2]


def test_coordinates_may_have_decimal_commas_and_blanks(tmp_path):
    (tmp_path / "xy.csv").write_text("head;1,5;2,25\nmid;NaN;3\n")
    coordinates = Network(lane(tmp_path, "BusCoords xy.csv")).feeder.coordinates
    assert coordinates == dict.fromkeys(["head.1", "head.2", "head.3"], (1.5, 2.25))


def test_a_model_runs_no_command_and_writes_no_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DSS_CAPI_ALLOW_DOSCMD", "1")
    reports = [
        f"DOScmd touch {tmp_path}/ran",
        f"Set DataPath={tmp_path}",
        "Solve",
        "Show Voltages",
        f"Exp Voltages {tmp_path}/v.csv",
        f"Save Circuit dir={tmp_path}/saved",
        "New LoadShape.s npts=2 interval=1 mult=[1 2] action=dblsave",
        f"{GENERATOR} debugtrace=yes",
    ]
    result = power_flow(lane(tmp_path, "\n".join(reports)))
    assert result["notes"] == ["The model's DOScmd command was not run."]
    assert [file.name for file in tmp_path.iterdir()] == ["lane.dss"]
    assert Path.cwd() == tmp_path


@pytest.mark.parametrize(
    ("more", "expected"),
    [
        ("New Line.x bus1=end bus2=far lenth=3", "lane.dss, line 11: .*lenth"),
        ("New Widget.x bus1=end", "line 11: .*(?i:widget)"),
        ("Nwe Line.x", 'not an OpenDSS command. Did you mean "new"'),
        ("Redirect loads.dss", 'there is no file "loads.dss"'),
        ("Redirect lane.dss", "includes itself"),
        ('"export" voltages v.csv', "not an OpenDSS command"),
        (f"{GENERATOR} UserModel=mine", "loads a compiled model"),
        (f'{GENERATOR}\n~ "userm" = mine', "loads a compiled model"),
        (f"{GENERATOR}\nGenerator.g.shaftmodel=mine", "loads a compiled model"),
        (f"{GENERATOR} D=1 mine", "usermodel loads a compiled model"),
        ("New LoadShape.../s npts=1 mult=[1]", '"../"'),
        pytest.param("New Line.x\n" * 200_000, "the limit is 200,000", id="too many"),
        ("Clear", "no (active )?circuit|New Circuit|create a new circuit"),
    ],
)
def test_a_broken_model_is_refused_with_its_cause(more, expected, tmp_path):
    with pytest.raises(InputError, match=expected):
        power_flow(lane(tmp_path, more))


def test_loads_that_are_set_to_be_admittances_get_a_note(tmp_path):
    admittances = lane(tmp_path, "Set LoadModel=admittance", "admittances.dss")
    assert "LoadModel=admittance is left out" in power_flow(admittances)["notes"][0]
    assert v_pu(admittances) == pytest.approx(engine_v_pu(lane(tmp_path, "")))


def test_an_element_that_is_defined_twice_takes_the_later_values(tmp_path):
    twice = lane(tmp_path, "New Load.Mill kw=900", "twice.dss")
    assert v_pu(twice) == pytest.approx(engine_v_pu(lane(tmp_path, "Edit Load.mill kw=900")))
    assert "Load.Mill" in power_flow(twice)["notes"][0]
