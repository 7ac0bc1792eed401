"""Passwords, Host, Origin and limits, on a room of the test's own."""

import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import paho.mqtt.client as paho
import pytest
from playwright.sync_api import expect

from rig.console import ConsoleClient
from rig.scenarios import steady, write
from rig.waiting import until
from voltroom.process.access import Accounts
from voltroom.protocols.mqtt.broker import EmbeddedBroker
from voltroom_simulator.base.errors import InputError

OPERATOR, VIEWER = ("operator", "turns the knobs"), ("viewer", "only-looks-ä")
PASSWORDS = {"VOLTROOM_OPERATOR_PASSWORD": OPERATOR[1], "VOLTROOM_VIEWER_PASSWORD": VIEWER[1]}


@pytest.fixture(scope="module")
def process(shell):
    scenario = write(shell.folder, steady())
    return shell.run(scenario, "--speed", 10, "--controller", "ieee1547", env=PASSWORDS)


@pytest.fixture(scope="module")
def client(process):
    operator = ConsoleClient(process.page_url, auth=OPERATOR)
    until(lambda: operator.state)
    return operator


def signed_in(account):
    return {"http_credentials": dict(zip(("username", "password"), account, strict=True))}


def test_off_loopback_neither_server_starts_without_a_password(voltroom, monkeypatch):
    refusal = voltroom("console", "--http-host", "0.0.0.0").refusal()
    assert "VOLTROOM_OPERATOR_PASSWORD" in refusal
    for name in PASSWORDS:
        monkeypatch.delenv(name, raising=False)
    for host in ("0.0.0.0", "::", ""):
        with pytest.raises(InputError, match="MQTT broker would be open"):
            EmbeddedBroker(host, 0)


@pytest.mark.parametrize(
    ("passwords", "reason"), [(("short", ""), "8 characters"), (("identical",) * 2, "must differ")]
)
def test_weak_passwords_are_refused(passwords, reason, monkeypatch):
    for name, password in zip(PASSWORDS, passwords, strict=True):
        monkeypatch.setenv(name, password)
    with pytest.raises(InputError, match=reason):
        Accounts.from_environment()


@pytest.mark.parametrize("account", [None, ("operator", VIEWER[1]), ("voltroom", "")])
def test_without_the_right_password_only_the_health_check_answers(account, client):
    stranger = ConsoleClient(client.url, auth=account)
    for path in ("", "static/console.js", "api/stream", "api/feeders", "api/runs"):
        assert stranger.http.get(path).status_code == 401
    assert stranger.post(do="pause").status_code == 401
    assert stranger.http.get("healthz").json() == {"broker": True}


def test_a_viewer_watches_and_an_operator_acts(client, visit):
    viewer = visit(client.url, **signed_in(VIEWER))
    expect(viewer.locator("#services")).to_contain_text("signed in as viewer")
    for control in ("#pause", "#controller", "#trip", "[data-opens=cloud-form]"):
        expect(viewer.locator(control)).to_be_disabled()
    assert ConsoleClient(client.url, auth=VIEWER).post(do="pause").status_code == 403
    visit(client.url, **signed_in(OPERATOR)).click("#pause")
    expect(viewer.locator("#condition")).to_contain_text("Paused")
    client.act("resume")


def test_another_page_cannot_operate_the_console(client, browser):
    class Blank(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()

    target = f"{client.url}{client.path}/actions"
    with HTTPServer(("127.0.0.1", 0), Blank) as other, browser.new_context() as context:
        threading.Thread(target=other.serve_forever, daemon=True).start()
        page = context.new_page()
        page.goto(f"http://127.0.0.1:{other.server_port}/")
        other.shutdown()
        with page.expect_response(target) as response:
            script = """url => fetch(url, {method: "POST", mode: "no-cors", body: '{"do":"pause"}'})
                .catch(() => {})"""
            page.evaluate(script, target)
        assert response.value.status == 403  # before any password is asked for
    for headers, status in (
        ({"Origin": "http://elsewhere.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Host": "elsewhere.example"}, 400),
    ):
        assert client.http.post(target, json={"do": "pause"}, headers=headers).status_code == status
    assert not client.now()["clock"]["paused"]


def test_uploads_and_actions_have_size_limits(client):
    assert client.post(do="outage", plant="x" * 70_000).status_code == 413
    upload = f"{client.path}/irradiance"
    assert client.http.post(upload, content=b"1" * 16_000_001).status_code == 413
    assert client.http.post(upload, content=iter([b"1" * 1_000_000] * 17)).status_code == 413
    assert client.http.post(upload, content=b"").status_code == 400


def connect(port, account):
    """The client, the broker's verdict on it, and what happens to it from then on."""
    client, log = paho.Client(paho.CallbackAPIVersion.VERSION2, reconnect_on_failure=False), []
    client.username_pw_set(*account or (None,))
    client.on_connect = lambda _, __, ___, reason, ____: log.append(str(reason))
    client.on_message = lambda _, __, message: log.append(message.topic)
    client.on_disconnect = lambda *_: log.append("dropped")
    client.connect("127.0.0.1", port)
    client.loop_start()
    return client, until(lambda: log)[0], log


def test_the_embedded_broker_knows_the_same_accounts(process, client):
    for account in (None, ("operator", "a wrong guess")):
        assert connect(process.mqtt_port, account)[1] == "Not authorized"
    viewer, _, log = connect(process.mqtt_port, VIEWER)
    viewer.subscribe("voltroom/+/state")
    until(lambda: "voltroom/ieee33/state" in log)
    viewer.publish("voltroom/ieee33/actions", '{"action": {"do": "outage", "plant": "pv10"}}')
    until(lambda: "dropped" in log)
    operator = connect(process.mqtt_port, OPERATOR)[0]
    operator.publish("voltroom/ieee33/actions", '{"action": {"do": "outage", "plant": "pv14"}}')
    until(lambda: client.state["pv"]["status"][1] == "out")
    assert client.state["pv"]["status"][0] == "on"
    operator.disconnect()


def test_the_embedded_broker_hangs_up_on_an_oversized_packet(process):
    with socket.create_connection(("127.0.0.1", process.mqtt_port), timeout=20) as client:
        client.sendall(b"\x10\xff\xff\xff\x7f")  # the start of a packet of 268 MB
        assert client.recv(1) == b""
