"""A solve's ending in words. Advice is given only where the call could follow it."""

import collections
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxqn.step.status import Grade, Status

_WEAKER = {
    Grade.FLAT: "the minimum is flat in some direction, so x is not determined and may be on a plateau",
    Grade.RAN_OFF: "a variable has run off to where it no longer matters, and may be on a plateau",
    Grade.SLOW: "progress was slow, and what was left to gain was small only beside all that the value had fallen",
    Grade.ROUGH: "the objective departs from its curvature near x, as at a plateau, a kink, or rounding or noise",
    Grade.UNCONFIRMED: "a solver's state has no room for the strict test, which minimize makes",
}


def describe(status: int, grade: int, dtypes: list[Any]) -> str:
    """Return the message for one problem, whose variables and value have some `dtypes`."""
    if status == Status.CONVERGED and (reason := _WEAKER.get(Grade(grade))):
        return f"Converged, but not strictly, which is a weaker claim: nothing lower was found, but {reason}."
    sentences = [Status(status).message]
    if status == Status.PRECISION_LIMIT and grade == Grade.BY_GTOL:
        sentences.append("The gtol may be too small to reach.")
    if status == Status.PRECISION_LIMIT and all(jnp.finfo(dtype).bits < 64 for dtype in dtypes):
        sentences.append("Unless it is a kink, float64 may help.")
    return " ".join(sentences)


def describe_each(status: np.ndarray, grade: np.ndarray, dtypes: list[Any]) -> Any:
    """Return the messages of a batch, as an array; or of one problem, as a string."""
    table = np.array([[describe(end, each, dtypes) for each in Grade] for end in Status], dtype=object)
    return table[status - min(Status), grade]


def weaker_successes(status: np.ndarray, grade: np.ndarray) -> list[str]:
    """Return a line for each reason why some successes of a batch are not strict."""
    counts = {reason: np.sum((status == Status.CONVERGED) & (grade == each)) for each, reason in _WEAKER.items()}
    return [f"{count:,} of those not strictly, a weaker claim: {reason}." for reason, count in counts.items() if count]


def failures(status: np.ndarray, grade: np.ndarray, dtypes: list[Any]) -> list[str]:
    """Return a line for each way in which the problems of a batch have failed."""
    failed = status != Status.CONVERGED
    counts = collections.Counter(zip(status[failed].tolist(), grade[failed].tolist(), strict=True))
    return [f"{n:,} {Status(end).name}: {describe(end, each, dtypes)}" for (end, each), n in sorted(counts.items())]
