"""A user's program as a child process: started with no shell, and ended with all its children."""

import codecs
import ctypes
import io
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import threading
import time
import tty
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress

import psutil

from voltroom_simulator.base.errors import InputError

_KEPT_CHARACTERS = 16_000
"""How much of a program's output is kept. A judgement: some 200 lines."""

_GRACE_S = 2.0
"""The time between SIGTERM and SIGKILL. A judgement: enough to close files and connections."""

_GUARD = """
import os, signal, sys
sys.stdin.read()
os.killpg(int(sys.argv[1]), signal.SIGKILL)
"""
"""A process that waits for ours to die, as by `kill -9`, and then ends the program's group."""

_PR_SET_CHILD_SUBREAPER = 36  # from <linux/prctl.h>
_TERMINAL_CODES = re.compile(r"\x1b\[[0-?]*[ -/]*[@-~]|[\x00-\x08\x0b-\x1f\x7f-\x9f]")


class LastOutput(io.TextIOBase):
    """A stream that keeps the end of what is written to it."""

    def __init__(self) -> None:
        self._text = ""

    def write(self, text: str) -> int:
        self._text = (self._text + text)[-_KEPT_CHARACTERS:]
        return len(text)

    def text(self) -> str:
        """Without the codes that would colour or clear a terminal."""
        return _TERMINAL_CODES.sub("", re.sub(r"\r\n?", "\n", self._text)).strip("\n")


def words_of(command: str) -> list[str]:
    """Split a command at spaces outside quotes. Raises `InputError` if it could not be started."""
    try:
        words = shlex.split(command)
    except ValueError as error:
        raise InputError(f"--command cannot be read: {str(error).lower()}.") from None
    if not words:
        raise InputError('--command is empty. Write it as: --command "./fw --port {modbus_port}"')
    if "{" not in words[0] and not shutil.which(words[0]):
        if os.path.isfile(words[0]):  # noqa: PTH113, as a Path would drop "./"
            advice = "Write ./ before it." if os.access(words[0], os.X_OK) else "Use chmod +x."
            raise InputError(f'--command: "{words[0]}" cannot be run. {advice}')
        raise InputError(f'--command: there is no program "{words[0]}". No shell reads the line.')
    return words


def filled_in(words: Sequence[str], values: Mapping[str, object]) -> list[str]:
    """Replace each `{key}` within the words. Other braces stay, and no value splits a word."""
    placeholder = re.compile(r"\{(" + "|".join(values) + r")\}")
    return [placeholder.sub(lambda found: str(values[found[1]]), word) for word in words]


class Program(ExitStack):
    """A running program. The end of its `with` block ends it, and whatever it has started.

    Its stdout and stderr are a pseudo-terminal. Through a pipe, C and Python would hold their last
    lines in a buffer, and lose them in a crash.
    """

    def __init__(self, words: Sequence[str], output: LastOutput) -> None:
        super().__init__()
        self._output, self._others = output, set(psutil.Process().children())
        with ExitStack() as held:
            _adopt_orphans(True)
            held.callback(_adopt_orphans, False)
            ours, theirs = os.openpty()
            tty.setraw(theirs)
            reader = threading.Thread(target=self._read, args=[ours], daemon=True)
            reader.start()
            held.callback(reader.join, _GRACE_S)
            try:
                self._process = _start(words, theirs)
            finally:
                os.close(theirs)
            guard = held.enter_context(self._start_guard())
            held.callback(self._end, guard)
            self.push(held.pop_all())

    @property
    def status(self) -> int | None:
        """Its exit status, minus the signal that killed it, or None while it runs."""
        return self._process.poll()

    def _read(self, terminal: int) -> None:
        decoder = codecs.getincrementaldecoder("utf-8")("replace")
        with suppress(OSError):  # which is how a pseudo-terminal ends on Linux
            while data := os.read(terminal, 65_536):
                self._output.write(decoder.decode(data))
        os.close(terminal)

    def _start_guard(self) -> subprocess.Popen[bytes]:
        words = [sys.executable, "-I", "-S", "-c", _GUARD, str(self._process.pid)]
        return subprocess.Popen(
            words,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )

    def _end(self, guard: subprocess.Popen[bytes]) -> None:
        self._others.add(psutil.Process(guard.pid))
        family = self._family()
        try:
            for process in family:
                with suppress(psutil.Error):
                    process.terminate()
            deadline_s = time.monotonic() + _GRACE_S
            while any(map(_is_alive, family)) and time.monotonic() < deadline_s:
                time.sleep(0.01)
        finally:
            with suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)
            family |= self._family()
            for process in family:
                with suppress(psutil.Error):
                    process.kill()
            self._process.wait()
            psutil.wait_procs(family, _GRACE_S)
            guard.kill()

    def _family(self) -> set[psutil.Process]:
        """The program, the orphans that it has left to this process, and their descendants."""
        family = set(psutil.Process().children()) - self._others
        for child in list(family):
            with suppress(psutil.Error):
                family.update(child.children(recursive=True))
        return family


def _start(words: Sequence[str], terminal: int) -> subprocess.Popen[bytes]:
    try:
        return subprocess.Popen(
            words,
            stdin=subprocess.DEVNULL,
            stdout=terminal,
            stderr=terminal,
            start_new_session=True,
        )
    except OSError as error:
        raise InputError(f'--command: "{words[0]}" cannot be started: {error.strerror}.') from None


def _adopt_orphans(on: bool) -> None:
    """On Linux, become the parent of any daemon that a child starts, so that it can be found."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, int(on), 0, 0, 0)


def _is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def ending_in_words(status: int) -> str:
    """How a program ended, as in "exited with status 3"."""
    if status >= 0:
        return f"exited with status {status}"
    return f"was killed by signal {-status} ({signal.strsignal(-status)})"
