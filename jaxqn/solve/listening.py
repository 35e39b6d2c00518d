"""Watching one solve from the host: `callback` and `progress`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxqn.batch.progress import QuietBar
from jaxqn.posing.layout import Layout
from jaxqn.solve.result import Result, make_result
from jaxqn.step.interface import Outcome
from jaxqn.step.status import Status


@dataclasses.dataclass(eq=False)
class Watcher:
    """A `batch.plan.Listener` that calls back and draws a bar."""

    layout: Layout
    callback: Callable[[Result], Any] | None
    progress: bool
    bar: Any = None

    @property
    def every_step(self) -> bool:
        """Whether it must hear of every accepted step, and not just now and then."""
        return self.callback is not None

    def hear(self, outcome: Outcome, stepped: Any, largest: Any) -> np.bool_:
        """Take in the state of the solve, and tell whether to stop it."""
        stop = False
        if self.callback is not None and stepped:
            try:
                self.callback(make_result(self.layout, None, outcome._replace(model=None)))
            except StopIteration:
                stop = True
        if self.progress:
            nit, fun, status, largest = jax.device_get((outcome.nit, outcome.fun, outcome.status, largest))
            self.bar = QuietBar(unit=" steps") if self.bar is None else self.bar
            self.bar.set_postfix_str(f"fun={float(fun):.6g}, max|jac|={float(largest):.2g}", refresh=False)
            self.bar.update(int(nit) - self.bar.n)
            if stop or status != Status.RUNNING:
                self.close()
        return np.bool_(stop)

    def close(self) -> None:
        """End the bar's line."""
        if self.bar is not None:
            self.bar.close()
            self.bar = None
