"""The most memory that this process has held."""

import resource
from pathlib import Path


def peak_mb() -> float:
    status = Path("/proc/self/status")  # on Linux, ru_maxrss starts at the parent's
    if status.exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
