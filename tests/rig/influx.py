"""Real databases on free loopback ports, with their usage reporting off."""

import json
import subprocess

import httpx

from rig import needs
from rig.waiting import free_port, until


class _Database:
    def __init__(self, folder, port=None):
        self.port = port or free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self._folder = folder / f"database-{self.port}"
        self._folder.mkdir()
        self._http = httpx.Client(base_url=self.url, trust_env=False, timeout=60)
        self._process = None

    def start(self):
        with (self._folder / "log").open("a") as log:
            self._process = subprocess.Popen(self._command(), stdout=log, stderr=log)
        until(self._answers)
        return self

    def stop(self):
        """As abruptly as a crash."""
        if self._process:
            self._process.kill()
            self._process.wait()
            self._process = None

    kill = stop

    @property
    def pid(self):
        return self._process.pid

    def _answers(self):
        assert self._process.poll() is None, (self._folder / "log").read_text()
        try:
            return self._http.get("/ping").is_success
        except httpx.TransportError:
            return False


class InfluxDB(_Database):
    def __init__(self, folder, http_settings="", port=None):
        super().__init__(folder, port)
        self.auth = None
        self._program, self._http_settings = needs.program("influxd"), http_settings

    def _command(self):
        config = self._folder / "influxdb.conf"
        config.write_text(
            # Debian's build has the first name for this setting, and InfluxData's the second.
            "reporting-enabled = false\nreporting-disabled = true\n"
            f'bind-address = "127.0.0.1:{free_port()}"\n'
            f'[meta]\ndir = "{self._folder}/meta"\n'
            f'[data]\ndir = "{self._folder}/data"\nwal-dir = "{self._folder}/wal"\n'
            "query-log-enabled = false\n[monitor]\nstore-enabled = false\n"
            f'[http]\nbind-address = "127.0.0.1:{self.port}"\nlog-enabled = false\n'
            f"{self._http_settings}\n"
        )
        return [self._program, "run", "-config", config]

    def series(self, query, database="voltroom"):
        form = {"q": query, "db": database, "epoch": "ns"}
        answer = self._http.post("/query", data=form, auth=self.auth)
        assert answer.is_success, (query, answer.text)
        (result,) = answer.json()["results"]
        if "database not found" not in result.get("error", "database not found"):
            raise AssertionError((query, result["error"]))
        return result.get("series", [])

    def rows(self, query, database="voltroom"):
        return [
            dict(zip(each["columns"], values, strict=True)) | each.get("tags", {})
            for each in self.series(query, database)
            for values in each.get("values", [])
        ]

    def write(self, lines, database="voltroom"):
        self.rows(f'CREATE DATABASE "{database}"')
        self._http.post("/write", params={"db": database}, content=lines).raise_for_status()


class VictoriaMetrics(_Database):
    """It speaks InfluxDB's v2 write API."""

    def _command(self):
        return [
            needs.program("victoria-metrics"),
            f"-httpListenAddr=127.0.0.1:{self.port}",
            f"-storageDataPath={self._folder}/data",
            "-memory.allowedBytes=100MB",
            "-search.disableCache",
        ]

    def exported(self, selector):
        self._http.get("/internal/force_flush")
        lines = self._http.get("/api/v1/export", params={"match[]": selector}).text.splitlines()
        return [json.loads(line) for line in lines]

    def requests_to(self, path):
        counters = self._http.get("/metrics").text.splitlines()
        wanted = (line for line in counters if line.startswith("vm_http_requests_total"))
        return sum(int(line.split()[-1]) for line in wanted if path in line)
