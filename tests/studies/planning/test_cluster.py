import json
import os
import signal

import pytest
from distributed import Client, LocalCluster

from voltroom_simulator.readers.weather.record import CHIANG_MAI
from voltroom_studies.planning.hosting.study import study_hosting
from voltroom_studies.planning.siting.study import study_site
from voltroom_studies.planning.sizing.study import study_size

SIZING = {"buses": [38, 19], "sizes_kw": [600, 700, 800, 1000], "background_pct": 20}
HOSTING = {"modes": ["volt-var", "optimal"], "buses": [5, 10], "step_s": 7200}
STUDIES = {
    "site": (study_site, "das15", {"by": "moi", "plants": 2}),
    "size": (study_size, "pea51", SIZING | {"samples": 500}),
    "hosting": (study_hosting, "das15", HOSTING),
}


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    shape = {"n_workers": 2, "threads_per_worker": 1, "processes": True}
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    folder = str(tmp_path_factory.mktemp("dask"))
    with LocalCluster(**shape, **local, local_directory=folder) as cluster, Client(cluster) as each:
        yield each


@pytest.mark.parametrize("name", STUDIES)
def test_two_workers_give_the_numbers_of_one_process_and_need_no_files(client, name, tmp_path):
    study, feeder, options = STUDIES[name]
    weather = tmp_path / "year.csv"
    weather.write_bytes(CHIANG_MAI.read_bytes())
    options = options | {"overrides": {"weather.file": weather}}
    alone = study(feeder, **options)
    before = client.run(lambda dask_worker: dask_worker.state.executed_count)
    remove = {"progress": lambda *_: weather.unlink(missing_ok=True)}
    assert study(feeder, client=client, **remove, **options) == alone
    after = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(after.values()) > sum(before.values()) + 5


def test_the_command_runs_on_the_scheduler_that_it_is_given(client, voltroom):
    before = sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    address = client.scheduler.address
    result = voltroom("study", "site", "das15", "--json", "--scheduler", address).result()
    assert result == json.loads(json.dumps(study_site("das15")))
    assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > before


def test_killing_the_worker_that_holds_the_samples_changes_no_number(client):
    study, feeder, options = STUDIES["size"]
    process_ids, killed = client.run(os.getpid), []

    def kill_once(task, done, total):
        if task == "figures" and not killed:
            assert done < total
            holders = [at for key, at in client.who_has().items() if "identity" in str(key) and at]
            killed.append(holders[-1][0])
            os.kill(process_ids[killed[0]], signal.SIGKILL)

    assert study(feeder, client=client, progress=kill_once, **options) == study(feeder, **options)
    assert killed and killed[0] not in client.scheduler_info()["workers"]
