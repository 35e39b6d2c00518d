"""How a solve is to be run."""

import dataclasses

from jax.sharding import Mesh

from jaxqn.step.machine import Machine


@dataclasses.dataclass(frozen=True)
class Plan:
    """A machine, and how to run it once it is batched. Equal plans share their compiled code."""

    machine: Machine
    lanes: int | None = None
    chain: int = 1
    mesh: Mesh | None = None
    progress: bool = False
