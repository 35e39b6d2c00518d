"""The CPU cores that a batch may use, and the threads that keep them busy."""

import contextlib
import math
import os
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")
_GROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
_POLL = 0.2  # seconds: with no timeout, a wait cannot be interrupted on Windows


def _quota() -> float:
    """Return how many cores' time the process's control group, and those above it, allow."""
    folders = {_GROUPS, _GROUPS / "cpu"}
    quota = math.inf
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
    """Run the first job here, and each other on a thread. After an error or Ctrl-C, the event tells them to stop.

    These are plain threads: an executor takes no work once the main script has ended.
    """
    stop = threading.Event()
    results = dict[int, T]()
    errors = list[BaseException]()

    def run(number: int, ended: threading.Event) -> None:
        try:
            results[number] = jobs[number](stop)
        except BaseException as error:
            errors.append(error)
            stop.set()
        finally:
            ended.set()

    # A thread is known to have ended by its own event: Python 3.11 takes one whose `join` was interrupted for stopped.
    endings = dict[threading.Thread, threading.Event]()
    own = [0]
    try:
        for number in range(1, len(jobs)):
            ended = threading.Event()
            thread = threading.Thread(target=run, args=(number, ended))
            endings[thread] = ended
            try:
                thread.start()
            except RuntimeError:  # Python 3.12 starts none after the main script
                own.append(number)
                ended.set()
        for number in own:
            results[number] = jobs[number](stop)
        for ended in endings.values():
            while not ended.wait(_POLL):
                pass
    finally:
        stop.set()
        for thread, ended in endings.items():
            if thread.ident is not None:
                ended.wait()
    if errors:
        raise errors[0]
    return [results[number] for number in range(len(jobs))]
