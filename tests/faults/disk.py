"""A disk that can be filled: a small tmpfs if one may be mounted, else a limit on the process."""

import os
import shutil
import subprocess
from contextlib import contextmanager

import psutil


class Disk:
    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()
        command = ["mount", "-t", "tmpfs", "-o", "size=400m", "tmpfs", folder]
        may_mount = os.geteuid() == 0 and shutil.which("mount")
        self.is_real = may_mount and subprocess.run(command, capture_output=True).returncode == 0

    def close(self):
        if self.is_real:
            subprocess.run(["umount", "--lazy", self.folder], check=True)

    @contextmanager
    def full_for(self, pid):
        if not self.is_real:
            process = psutil.Process(pid)
            before = process.rlimit(psutil.RLIMIT_FSIZE)
            process.rlimit(psutil.RLIMIT_FSIZE, (1, before[1]))
            yield
            process.rlimit(psutil.RLIMIT_FSIZE, before)
            return
        filler = self.folder / "filler"
        with filler.open("wb") as file:
            os.posix_fallocate(file.fileno(), 0, shutil.disk_usage(self.folder).free - 2_000_000)
            file.seek(0, os.SEEK_END)
            os.write(file.fileno(), bytes(20_000_000))  # it takes as much as fits
        yield
        filler.unlink()
