"""A progress bar that counts finished problems, fed from inside compiled code."""

import functools
import threading
from typing import Any

import jax
from jax import Array, lax
from tqdm import tqdm

_TICKS = 100
_lock = threading.Lock()
_bars: dict[int, Any] = {}  # by total: the queues of one batch share a bar


def _tick(total: int, problems: Any) -> None:
    with _lock:
        if total not in _bars:
            _bars[total] = tqdm(total=total, unit="problem")
        bar = _bars[total]
        bar.update(int(problems))
        if bar.n >= total:
            _bars.pop(total).close()


def report(before: Array, after: Array, count: Array | int, total: int) -> None:
    """Advance the bar, in steps of a hundredth, for a queue of `count` that has finished `after`."""
    step = max(1, total // _TICKS)

    def shown(finished: Array) -> Array:
        return jax.numpy.where(finished == count, finished, finished // step * step)

    gained = shown(after) - shown(before)
    lax.cond(gained > 0, lambda: jax.debug.callback(functools.partial(_tick, total), gained), lambda: None)
