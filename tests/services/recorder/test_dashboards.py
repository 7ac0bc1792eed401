"""Every query of every dashboard, against a run that `voltroom run --influx` has recorded."""

import json
import re
import subprocess
import sys

import pytest
import yaml

from rig.needs import REPOSITORY
from rig.processes import Shell
from rig.recordings import Recording
from rig.scenarios import cloudy, plant, steady, write
from rig.shipped import assert_same_as_journal, journalled
from voltroom.recorder.influx.server import Server
from voltroom.recorder.influx.settings import InfluxSettings
from voltroom.recorder.influx.shipper import Shipper
from voltroom.recorder.journal import Journal

FILES = sorted(REPOSITORY.glob("grafana/dashboards/*.json"))
DASHBOARDS = {file.stem: json.loads(file.read_text()) for file in FILES}
DATABASE, FEEDER, PLANT = "dashboards", "สาย (1), it's", 'หลังคา "a/b" [1.5]'
PLANTS, BUSES = {PLANT, "pv14", "pv33"}, {str(bus) for bus in range(1, 34)}
SCENARIO = cloudy(
    name=FEEDER,
    steps=12,
    pv=[plant(17, 2500, id=PLANT), plant(14, 1500), plant(33, 2500)],
    controller={"name": "optimal", "objective": "energy"},
    regulator=[{"from_bus": "6", "to_bus": "7"}],
    capacitor=[{"bus": "30", "kvar": 300, "on_below_pu": 0.96, "off_above_pu": 1.04}],
    link=[{"direction": "measurements", "v_noise": 0.001}],
    machine=[{"id": "mill", "bus": "22", "rated_kw": 300}],
    harmonics={},
    schedule=[{"do": "frequency", "hz": 59.9, "at_s": 30}],
)


class Recorded:
    def __init__(self, influx, data_dir, run):
        self.influx, self.run = influx, run
        self.model = journalled(data_dir, run, "model")[0]
        self.states = [each | each["truth"] for each in journalled(data_dir, run, "state")]
        self.setpoints = journalled(data_dir, run, "setpoints")
        self.events = journalled(data_dir, run, "events")

    def series(self, dashboard, query, **chosen):
        """With the macros and the variables expanded as Grafana's documentation describes."""
        chosen = {"feeder": FEEDER} | chosen
        variables = {each["name"]: each for each in DASHBOARDS[dashboard]["templating"]["list"]}

        def value(match):
            name = match[1]
            if name not in chosen and variables[name]["includeAll"]:
                return variables[name]["allValue"]
            return re.sub(r"[\\^$*+?.()|[\]{}/]", r"\\\g<0>", chosen.get(name, PLANT))

        query = query.replace("$timeFilter", "time >= now() - 15m and time <= now()")
        query = re.sub(r"\$\{(\w+):regex\}", value, query.replace("$__interval", "1s"))
        assert not re.search(r"\$[\w{]", query)
        return self.influx.series(query, DATABASE)

    def panel(self, dashboard, title, target=0):
        (found,) = (each for each in DASHBOARDS[dashboard]["panels"] if each["title"] == title)
        return self.series(dashboard, found["targets"][target]["query"])


@pytest.fixture(scope="module")
def recorded(influx, tmp_path_factory):
    folder = tmp_path_factory.mktemp("dashboards")
    # Another feeder, which no panel may show.
    with Journal(folder / "other") as journal:
        Recording(journal, steady(pv=[plant(5, 9000)]), "other").play(3)
        list(Shipper(journal, Server(InfluxSettings(influx.url, DATABASE)), print).ship("other"))
    arguments = write(folder, SCENARIO), "--speed", "max", "--influx", influx.url
    shell = Shell(folder)
    try:
        run = shell.run(*arguments, env={"VOLTROOM_INFLUX_BUCKET": DATABASE}).result()["run"]
    finally:
        shell.close()
    # `optimal` sends no limit on real power, so another controller adds one.
    with Journal(folder / "voltroom-data") as journal:
        limits = json.dumps({"step": 0, "pv": {each: {"p_limit_kw": 700} for each in PLANTS}})
        journal.append(
            [journal.newest(run, "setpoints", 0)._replace(key="", payload=limits.encode())]
        )
        list(Shipper(journal, Server(InfluxSettings(influx.url, DATABASE)), print).ship(run))
    assert_same_as_journal(influx, DATABASE, folder / "voltroom-data", run)
    return Recorded(influx, folder / "voltroom-data", run)


def expected_groups(recorded, query):
    """The tag values that a query's series should have between them."""
    if not (grouped := re.search(r'GROUP BY .*"(\w+)"', query)):
        return {None}
    if grouped[1] == "device":
        return {each["id"] for each in recorded.model["positions"] if f"'{each['kind']}'" in query}
    branches = recorded.model["branch"]
    ends = [*zip(branches["from_bus"], branches["to_bus"], strict=True)]
    if '"pqvsi"' not in query:  # an open tie has no index
        ends += [(each["from_bus"], each["to_bus"]) for each in recorded.model["switches"]]
    return {
        "bus": BUSES - {"1"} if '"vsi"' in query else BUSES,
        "plant": PLANTS,
        "branch": {"-".join(each) for each in ends},
        "point": {f"0{k}" for k in range(1, 7 if "volt_var" in query else 5)},
        "service": {"simulator", "controller", "recorder", "console"},
        "id": {"mill"} if '"machines"' in query else {f"{order:02}" for order in range(2, 34)},
    }[grouped[1]]


@pytest.mark.parametrize(
    ("dashboard", "target"),
    [
        pytest.param(name, target, id=f"{name}: {panel['title']}: {target['refId']}")
        for name, dashboard in DASHBOARDS.items()
        for panel in dashboard["panels"]
        for target in panel.get("targets", ())
    ],
)
def test_a_panel_gets_each_of_its_series(dashboard, target, recorded):
    query = target["query"]
    found = recorded.series(dashboard, query)
    groups = {next(iter(each.get("tags", {}).values()), None) for each in found}
    assert found and groups == expected_groups(recorded, query)
    for each in found:
        assert each["columns"] == ["time", *re.findall(r' AS "([^"]+)"', query)]
        for name, *values in zip(each["columns"], *each["values"], strict=True):
            assert any(value is not None for value in values), name
        assert set(re.findall(r"\$tag_(\w+)", target["alias"])) <= each.get("tags", {}).keys()
    assert recorded.series(dashboard, query, run="other") == []


@pytest.mark.parametrize("dashboard", DASHBOARDS)
def test_variables_and_annotations_find_the_run(dashboard, recorded):
    choices = {"feeder": {FEEDER, "ieee33"}, "run": {recorded.run}, "plant": PLANTS, "bus": BUSES}
    for variable in DASHBOARDS[dashboard]["templating"]["list"]:
        (found,) = recorded.series(dashboard, variable["query"])
        assert {value for _, value in found["values"]} == choices[variable["name"]]
    annotations = DASHBOARDS[dashboard]["annotations"]["list"]
    for annotation, is_info in zip(annotations, (False, True), strict=True):
        target = annotation["target"]
        (found,) = recorded.series(dashboard, target["query"])
        assert found["columns"] == ["time", target["textColumn"], target["tagsColumn"]]
        events = [each for each in recorded.events if (each["severity"] == "info") == is_info]
        assert sorted(row[1] for row in found["values"]) == sorted(e["message"] for e in events)


def test_panels_show_the_true_values_of_the_journal(recorded):
    def column(dashboard, title, k, target=0):
        return [
            row[k] for each in recorded.panel(dashboard, title, target) for row in each["values"]
        ]

    states = recorded.states
    assert column("feeder", "Highest voltage", 1) == [max(states[-1]["bus"]["v_pu"])]
    assert min(column("feeder", "Voltage range", 2)) == min(min(s["bus"]["v_pu"]) for s in states)
    assert column("feeder", "PV", 1) == [sum(states[-1]["pv"]["p_kw"])]
    curve = recorded.setpoints[-1]["pv"][PLANT]["volt_var"]
    for k, field in ((1, "v_pu"), (2, "q_kvar")):
        assert column("inverter", "Q(U)", k) == [each["pv"][field][0] for each in reversed(states)]
        assert column("inverter", "Q(U)", k, target=1)[: len(curve[field])] == curve[field]
    true, reported = (column("inverter", "Terminal voltage", 1, target) for target in (0, 1))
    assert true != reported and true == pytest.approx(reported, abs=0.01)
    assert column("feeder", "Actions", 2) == ["schedule"]
    extras = states[-1]["extras"]
    assert column("stability", "Load margin", 1) == [extras["stability"]["load_margin_pct"]]
    assert column("stability", "Weakest bus", 1) == [extras["stability"]["weakest_bus"]]
    spectrum = extras["harmonics"]["spectrum"]["v_pct"]
    assert column("stability", "Spectrum at the worst bus", 1) == spectrum


def test_every_data_source_is_the_provisioned_one():
    text = (REPOSITORY / "grafana/provisioning/datasources/voltroom.yml").read_text()
    (source,) = yaml.safe_load(text)["datasources"]
    for dashboard in DASHBOARDS.values():
        panels = [each for each in dashboard["panels"] if each["type"] != "row"]
        users = [*panels, *(target for each in panels for target in each["targets"])]
        for user in (*users, *dashboard["templating"]["list"], *dashboard["annotations"]["list"]):
            assert user["datasource"] == {"type": source["type"], "uid": source["uid"]}
        assert dashboard["refresh"] == "1s"


def test_the_generated_files_are_not_stale():
    command = [sys.executable, REPOSITORY / "grafana/generate.py", "--check"]
    checked = subprocess.run(command, capture_output=True, text=True)
    assert checked.returncode == 0, checked.stderr
