"""Progress bars, and one that counts finished problems from inside compiled code."""

import threading
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from tqdm import tqdm

from jaxqn.batch.grid import Shard

_TICKS = 100  # calls to the host in a whole batch, since each stalls the device


class QuietBar(tqdm):
    """A tqdm bar that leaves no mark on the process: tqdm's own lock would fix `multiprocessing`'s start method."""

    monitor_interval = 0  # or a thread would stay behind
    _lock = threading.RLock()


class Bar:
    """The bar of one compiled batch, which its queues share. Each run of the program gets a new line."""

    def __init__(self, total: int) -> None:
        self.total = total
        self.lock = threading.Lock()
        self.line: Any = None
        self.counts: dict[int, int] = {}

    def _show(self, device: Any, before: Any, after: Any) -> None:
        with self.lock:
            if self.line is not None and before == 0 and int(device) in self.counts:  # the last run broke off
                self.line.close()
                self.line = None
            if self.line is None:
                self.line = QuietBar(total=self.total, unit="problem")
                self.counts = {}
            self.counts[int(device)] = int(after)
            self.line.update(sum(self.counts.values()) - self.line.n)
            if self.line.n >= self.total:
                self.line.close()
                self.line = None

    def report(self, before: Array, after: Array, shard: Shard, device: Array | int = 0) -> None:
        """Advance, in steps of a hundredth, for a queue whose count of finished problems has changed."""
        step = max(1, self.total // _TICKS)
        before, after = (jnp.where(count == shard.size, count, count // step * step) for count in (before, after))
        lax.cond(after > before, lambda: jax.debug.callback(self._show, device, before, after), lambda: None)
