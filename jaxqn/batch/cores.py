"""The CPU cores that a batch may use, and the threads that keep them busy."""

import contextlib
import math
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")
_GROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def _quota() -> float:
    """Return how many cores' time the process's control group, and those above it, allow."""
    folders, quota = {_GROUPS, _GROUPS / "cpu"}, math.inf
    with contextlib.suppress(OSError, ValueError):
        for _, controllers, path in (line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()):
            if not controllers or "cpu" in controllers.split(","):
                group = Path(path.lstrip("/"))
                folders |= {_GROUPS / controllers / level for level in (group, *group.parents)}
    for folder in folders:
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(OSError, ValueError):  # no limit is "max" or -1
                time, period = map(int, " ".join((folder / name).read_text() for name in files).split())
                quota = min(quota, time / period) if time > 0 else quota
    return quota


def cores() -> int:
    """Return the number of queues to run: `JAXQN_CORES`, or else the cores that this process may use."""
    if chosen := os.environ.get("JAXQN_CORES", "").strip():
        if not chosen.isdecimal() or int(chosen) < 1:
            raise ValueError(f"JAXQN_CORES must be a whole number of at least 1, not {chosen!r}")
        return int(chosen)
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(allowed, _quota()))


def together(jobs: Sequence[Callable[[threading.Event], T]]) -> list[T]:
    """Run each job on a thread. After an error or Ctrl-C, the event tells the jobs to stop, and they are waited for."""
    stop = threading.Event()
    if len(jobs) == 1:
        return [jobs[0](stop)]
    with ThreadPoolExecutor(len(jobs)) as pool:
        try:
            futures = [pool.submit(job, stop) for job in jobs]
            while True:  # with no timeout, a wait cannot be interrupted on Windows
                done, pending = wait(futures, 0.2, FIRST_EXCEPTION)
                if not pending or any(future.exception() for future in done):
                    break
        finally:
            stop.set()
    return [future.result() for future in futures]
