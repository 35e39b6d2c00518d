"""How a solve is to be run."""

import dataclasses
from typing import Any, Protocol

from jax.sharding import Mesh

from jaxqn.step.interface import Machine, Outcome


class Listener(Protocol):
    """Something on the host that follows one solve."""

    @property
    def every_step(self) -> bool:
        """Whether it must hear of every accepted step, and not just now and then."""

    def hear(self, outcome: Outcome, stepped: Any, largest: Any) -> Any:
        """Take in the solve so far, whether it has stepped, and max|jac|. Tell whether to stop it."""


@dataclasses.dataclass(frozen=True)
class Plan:
    """A machine, and how to run it once it is batched. Equal plans share their compiled code."""

    machine: Machine
    lanes: int | None = None
    chain: int = 1
    mesh: Mesh | None = None
    progress: bool = False
    listener: Listener | None = None
