"""Passwords and TLS, against a real Mosquitto."""

import asyncio
import subprocess

import pytest

from rig import needs
from rig.mosquitto import Mosquitto, password_file
from rig.scenarios import steady, write
from voltroom.protocols.mqtt.address import broker_address
from voltroom.protocols.mqtt.link import Link
from voltroom_simulator.base.errors import InputError

PASSWORD = "s3cret/ลับ@:#"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")

    def certificate(name, *more):
        command = [needs.program("openssl"), "req", "-x509", "-days", "2", "-subj", f"/CN={name}"]
        command += ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"]
        command += ["-keyout", f"{name}.key", "-out", f"{name}.pem", *more]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)

    certificate("ca", "-noenc", "-addext", "keyUsage=keyCertSign")
    signed = "-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"
    certificate("broker", "-noenc", *signed, "-addext", "subjectAltName=IP:127.0.0.1")
    certificate("client", "-noenc", *signed)
    certificate("locked", "-passout", "pass:phrase", *signed)
    return folder


@pytest.fixture(scope="module")
def broker(files):
    started = Mosquitto(
        files,
        f"password_file {password_file(files, 'ana', PASSWORD)}\nrequire_certificate true\n"
        f"cafile {files}/ca.pem\ncertfile {files}/broker.pem\nkeyfile {files}/broker.key",
    ).start()
    started.url = started.url.replace("mqtt:", "mqtts:")
    yield started
    started.stop()


@pytest.fixture
def variables(files):
    given = {"USER": "ana", "PASSWORD": PASSWORD, "CA": files / "ca.pem"}
    given |= {"CERT": files / "client.pem", "KEY": files / "client.key"}
    return {f"VOLTROOM_MQTT_{name}": str(value) for name, value in given.items()}


def refusal(url, variables, monkeypatch, session=None, **changes):
    for name, value in variables.items():
        monkeypatch.setenv(name, str(changes.get(name.removeprefix("VOLTROOM_MQTT_"), value)))

    async def connect():
        failed = asyncio.Event()
        async with Link(broker_address(url), "recorder", "a", session=session).open(failed):
            await asyncio.wait_for(failed.wait(), 30)

    with pytest.raises(InputError) as raised:
        asyncio.run(connect())
    assert "s3cret" not in str(raised.value)
    return str(raised.value)


def test_all_services_sign_in_over_tls_and_keep_the_secret(broker, variables, voltroom, tmp_path):
    scenario = write(tmp_path, steady(steps=5))
    run = voltroom.run(scenario, "--speed", "max", "--mqtt", broker.url, env=variables)
    assert (run.result()["steps"], run.result()["timeouts"]) == (5, 0)
    assert "s3cret" not in run.stdout + run.stderr
    assert b"s3cret" not in (tmp_path / "voltroom-data/journal.sqlite").read_bytes()


@pytest.mark.parametrize("session", [None, "kept"])
def test_a_wrong_password_is_named(session, broker, variables, monkeypatch):
    text = refusal(broker.url, variables, monkeypatch, session, PASSWORD="s3cret, but wrong")
    assert "refused the sign-in" in text


def test_an_unknown_authority_is_named(broker, variables, monkeypatch):
    assert "not trusted" in refusal(broker.url, variables, monkeypatch, CA="")


def test_a_certificate_for_another_host_is_refused(broker, variables, monkeypatch):
    url = broker.url.replace("127.0.0.1", "localhost")
    assert "mismatch" in refusal(url, variables, monkeypatch)


def test_tls_files_are_never_ignored(broker, variables, monkeypatch, files):
    plain = broker.url.replace("mqtts:", "mqtt:")
    assert "mqtts://" in refusal(plain, variables, monkeypatch)
    assert "cannot load" in refusal(broker.url, variables, monkeypatch, CA=files / "absent.pem")
    locked = {"CERT": files / "locked.pem", "KEY": files / "locked.key"}
    assert "passphrase" in refusal(broker.url, variables, monkeypatch, **locked)


def test_a_password_in_the_url_is_decoded_and_never_shown():
    address = broker_address("mqtt://ana:s3cret%2F@127.0.0.1:1")
    assert (address.user, address.password) == ("ana", "s3cret/")
    assert "s3cret" not in f"{address} {address!r}"
    with pytest.raises(InputError, match="not a broker's URL"):
        broker_address("mqtt://ana:123/s3cret@127.0.0.1:1")
