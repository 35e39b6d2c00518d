"""Timing and printing."""

import os
import platform
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

OUT = Path(__file__).parent / "out"
REPEATS = 3


def setup() -> None:
    """Turn float64 on and the folder of programs off, and say what the figures that follow were measured on."""
    os.environ["JAXQN_CACHE_DIR"] = ""
    jax.config.update("jax_enable_x64", True)
    OUT.mkdir(exist_ok=True)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    device = jax.devices()[0]
    print(
        f"jax {jax.__version__}, Python {platform.python_version()}, {device.device_kind}, {cores} CPU cores",
        flush=True,
    )


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    """Return the seconds that a run takes, and its result."""
    began = time.perf_counter()
    result = jax.block_until_ready(run())
    return time.perf_counter() - began, result


def seconds(run: Callable[[], Any]) -> float:
    return timed(run)[0]


def race(*runs: Callable[[], Any], repeats: int = REPEATS) -> list[float]:
    """Return each run's median time, compilation apart. They take turns, so noise falls on all alike."""
    for run in runs:
        seconds(run)
    rounds = [[seconds(run) for run in runs] for _ in range(repeats)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def row(*cells: Any) -> None:
    """Print a line of a Markdown table."""
    print("|", " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells), "|", flush=True)


def table(title: str, *columns: str) -> None:
    print(f"\n## {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def target(name: str, value: float, *, least: float | None = None, most: float | None = None) -> None:
    """Print a measure against its target."""
    met = value >= least if most is None else value <= most
    wanted = f"at least {least:g}" if most is None else f"at most {most:g}"
    print(f"TARGET {'met   ' if met else 'MISSED'} {name}: {value:.3g} ({wanted})", flush=True)


def save(figure: Any, name: str) -> None:
    figure.savefig(OUT / name, dpi=110)
    print(f"Drew bench/out/{name}", flush=True)
