"""Installs the data source and dashboards through Grafana's HTTP API, replacing earlier ones."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import urlsplit

from grafana_client import GrafanaApi
from grafana_client.client import GrafanaException

from voltroom.recorder.grafana.content import TITLE, UID, dashboards, data_source
from voltroom.recorder.influx.settings import InfluxSettings, reason_in, split_http_url, token_from
from voltroom_simulator.base.errors import InputError

TIMEOUT_S = 20.0
"""The wait for one request. A judgement, generous to a Grafana that has just started."""

_SIGN_IN = "Set VOLTROOM_GRAFANA_TOKEN, or VOLTROOM_GRAFANA_USER and VOLTROOM_GRAFANA_PASSWORD"


def push(url: str, influx: InfluxSettings, keep_data_source: bool) -> dict[str, Any]:
    """Install everything. Returns what was done with the data source, and each dashboard's URL."""
    address, user, password = split_http_url(url, "--url", "http://127.0.0.1:3000")
    user = user or os.environ.get("VOLTROOM_GRAFANA_USER")
    password = password or os.environ.get("VOLTROOM_GRAFANA_PASSWORD", "")
    credential = token_from("VOLTROOM_GRAFANA_TOKEN") or (
        # As bytes, since the library would encode text as Latin-1.
        (user.encode(), password.encode()) if user else None
    )
    parts = urlsplit(address)
    grafana = GrafanaApi(
        credential,
        host=parts.netloc,
        protocol=parts.scheme,
        url_path_prefix=f"{parts.path}/".lstrip("/"),
        timeout=TIMEOUT_S,
    )
    with _as_input_error(address, f'the data source "{TITLE}"'):
        outcome = _push_data_source(grafana, data_source(influx), keep_data_source)
    with _as_input_error(address, f'the folder "{TITLE}"'):
        if not _get_or_none(grafana.folder.get_folder):
            grafana.folder.create_folder(TITLE, uid=UID)
    saved = []
    for dashboard in dashboards():
        with _as_input_error(address, f'the dashboard "{dashboard["title"]}"'):
            request = {"dashboard": dashboard, "folderUid": UID, "overwrite": True}
            grafana.dashboard.update_dashboard(request)
        saved.append({"title": dashboard["title"], "url": f"{address}/d/{dashboard['uid']}"})
    return {"data_source": outcome, "dashboards": saved}


def _push_data_source(grafana: Any, wanted: dict[str, Any], keep: bool) -> str:
    present = _get_or_none(grafana.datasource.get_datasource_by_uid)
    if not present:
        grafana.datasource.create_datasource(wanted)
        return "created"
    if keep:
        return "kept"
    kept = {key: present[key] for key in ("id", "name", "isDefault") if key in present}
    grafana.datasource.update_datasource_by_uid(UID, wanted | kept)
    return "updated"


def _get_or_none(get: Callable[[str], Any]) -> Any:
    """What `get` finds under Voltroom's uid, or None."""
    try:
        found = get(UID)
    except GrafanaException as error:
        if error.status_code != 404:
            raise
        return None
    if not isinstance(found, dict) or "uid" not in found:  # such as a proxy's sign-in page
        raise GrafanaException(404, None, "")
    return found


@contextmanager
def _as_input_error(address: str, what: str) -> Iterator[None]:
    """Turn a failed request about `what` into an error that says what to do."""
    try:
        yield
    except (GrafanaException, OSError) as error:
        status, where = getattr(error, "status_code", 0), f"Grafana at {address}"
        if not status:
            raise InputError(f"{where} does not answer ({reason_in(error)}).") from None
        if status in (404, 405):
            raise InputError(f"{address} does not answer as Grafana does. Check --url.") from None
        if status == 401:
            raise InputError(f"{where} refused the sign-in. {_SIGN_IN}.") from None
        response = getattr(error, "response", "")
        detail = str(response.get("message", "") if isinstance(response, dict) else response)
        advice = " The account needs the Admin role." if status == 403 else ""
        detail = " ".join(detail[:200].split()).rstrip(".")
        raise InputError(f"{where} refused {what}: {status} {detail}.{advice}") from None
