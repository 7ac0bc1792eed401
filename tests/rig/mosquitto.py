import getpass
import signal
import subprocess
from contextlib import contextmanager

from rig import needs
from rig.waiting import accepts, free_port, until


class Mosquitto:
    """A real broker on a port of its own, which a test may stop and start."""

    def __init__(self, folder, settings="allow_anonymous true", port=None):
        self._program = needs.program("mosquitto")
        self.port = port or free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._config = folder / f"mosquitto-{self.port}.conf"
        self._config.write_text(
            f"user {getpass.getuser()}\nset_tcp_nodelay true\nmax_queued_messages 100000\n"
            f"listener {self.port} 127.0.0.1\n{settings}\n"
        )
        self._process = None

    def start(self):
        command = [self._program, "-c", self._config]
        self._process = subprocess.Popen(command, stderr=subprocess.DEVNULL)
        until(lambda: accepts(self.port), 10)
        return self

    @property
    def pid(self):
        return self._process.pid

    @contextmanager
    def frozen(self):
        self._process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self._process.send_signal(signal.SIGCONT)

    def kill(self):
        if self._process:
            self._process.kill()
        self.stop()

    def stop(self):
        if self._process:
            self._process.terminate()
            self._process.wait(10)
            self._process = None


def password_file(folder, user, password):
    path = folder / "passwords"
    command = [needs.program("mosquitto_passwd"), "-b", "-c", path, user, password]
    subprocess.run(command, check=True, capture_output=True)
    return path
