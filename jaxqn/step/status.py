"""The ways that a solve can end."""

import enum


class Status(enum.IntEnum):
    """Why a solve ended. `result.status` holds these values, and `.message` says what to try."""

    RUNNING = -1
    CONVERGED = 0
    MAX_ITERATIONS = 1
    PRECISION_LIMIT = 2
    LINE_SEARCH_FAILED = 3
    NON_FINITE_START = 4
    UNBOUNDED = 5
    DIVERGED = 6
    MAX_EVALUATIONS = 7
    STOPPED = 8
    INVALID_BOUNDS = 9
    INFEASIBLE = 10
    TOO_FEW_POINTS = 11

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


class Grade(enum.IntEnum):
    """What stands behind a status. Results store these values, so they never change."""

    NONE = 0  # the default rule has found no minimum
    BY_GTOL = 1  # the user named a `gtol`, so nothing was measured; or a tolerance of theirs ended a curve fit
    STRICT = 2
    FLAT = 3
    RAN_OFF = 4
    SLOW = 5
    ROUGH = 6
    UNCONFIRMED = 7  # by `solver`, whose state has no room for the strict test


NO_GAP = -1.0  # stands for NaN inside a solve, where a NaN would trip `jax.debug_nans`

_MESSAGES = {
    Status.RUNNING: "Not finished: call step until state.done.",
    Status.CONVERGED: "Converged: x is a minimizer, or meets a tolerance that was given.",
    Status.MAX_ITERATIONS: "Reached the iteration limit. Raise maxiter, or start nearer.",
    Status.PRECISION_LIMIT: (
        "No progress is possible at this precision, and x is not known to be a minimizer. "
        "It may be at a kink, on a plateau or in a very narrow valley, or there may be no minimum."
    ),
    Status.LINE_SEARCH_FAILED: (
        "The line search failed: values do not fall where the slopes say they should. "
        "x may be at a kink or a jump, or at the edge of where the objective is finite, or the values may be noisy."
    ),
    Status.NON_FINITE_START: "x0, or the value or gradient there, is not finite. Check the start and the data.",
    Status.UNBOUNDED: "The objective seems to be unbounded below. Check its sign, or add a penalty.",
    Status.DIVERGED: "A fixed step led to a non-finite point. Shorten the step, or use a line search.",
    Status.MAX_EVALUATIONS: "Reached the evaluation limit. Raise maxfev, or start nearer.",
    Status.STOPPED: "The callback raised StopIteration.",
    Status.INVALID_BOUNDS: "lower is above upper, a bound is NaN, or l1 is negative or not finite. Check those values.",
    Status.INFEASIBLE: (
        "No point near here meets the constraints, and x is where they are broken least. "
        "Loosen them or, if they are not convex, start elsewhere."
    ),
    Status.TOO_FEW_POINTS: "Fewer points are left in the curve than it has parameters to fit.",
}
