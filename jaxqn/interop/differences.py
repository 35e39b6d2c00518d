"""Gradients of a Python function by finite differences that stay inside a box."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

USUAL_STEP = 1e-8  # L-BFGS-B's, which suits forward differences in float64 only


@dataclasses.dataclass
class Differences:
    """How to take them. `dtype` is the coarsest that the function has been seen to work in."""

    lower: np.ndarray
    upper: np.ndarray
    scheme: str | None  # None is "2-point" in float64, and else "3-point", since one side would give too few digits
    absolute: Any
    relative: Any
    dtype: Any = np.float64
    unproven: bool = True  # no gradient has been taken yet

    def notice(self, dtype: Any) -> None:
        """Take in the dtype of a value or of the start."""
        if dtype in (np.float16, np.float32) and np.finfo(dtype).eps > np.finfo(self.dtype).eps:
            self.dtype = dtype

    def _rounded(self, x: np.ndarray) -> np.ndarray:
        return x.astype(self.dtype).astype(float)

    def _steps(self, x: np.ndarray, central: bool) -> np.ndarray:
        suited = float(np.finfo(self.dtype).eps) ** (1 / 3 if central else 1 / 2) * np.maximum(1, np.abs(x))
        if self.relative is None and (central or self.dtype != np.float64) and np.all(self.absolute == USUAL_STEP):
            return suited
        given = self.absolute if self.relative is None else self.relative * np.abs(x)
        return np.where(self._rounded(x + given) == self._rounded(x), suited, given)

    def gradient(self, fun: Callable[[np.ndarray], float], x: np.ndarray, value: float) -> np.ndarray:
        """Return the gradient at x, where `fun` is `value`. A fixed variable costs no evaluation, and gets 0.

        Steps go backward where there is no room ahead, and are shortened where there is room on neither side.
        """
        central = self.scheme == "3-point" or self.scheme is None and self.dtype != np.float64
        step = self._steps(x, central)
        ahead = self.upper - x
        behind = x - self.lower
        reach = np.where(((1 + central) * step > ahead) & (behind > ahead), -1, 1) * (1 + central) * step
        reach = np.clip(reach, -behind, ahead)
        both = np.minimum(ahead, behind) >= step
        offsets = [np.where(both, step, reach), np.where(both, -step, reach / 2)] if central else [reach]
        targets = np.clip(x + np.array(offsets), self.lower, self.upper)
        moves = self._rounded(targets) - self._rounded(x)
        values = [value]
        gradient = np.zeros(len(x))

        def slope(side: int, i: int) -> float:
            moved = x.copy()
            moved[i] = targets[side, i]
            values.append(fun(moved))
            return float((values[-1] - value) / moves[side, i])

        for i in np.flatnonzero(moves[0]).tolist():
            gradient[i] = slope(0, i)
            far = moves[0, i]
            near = moves[-1, i]
            if near not in (0, far):  # the slope of the parabola through all three values
                gradient[i] = (far * slope(1, i) - near * gradient[i]) / (far - near)
        # Values that all fit in float32 come from float32, though `float` may have hidden that.
        with np.errstate(over="ignore"):
            hidden = self.dtype == np.float64 and np.array_equal(np.array(values, np.float32), values)
        if hidden and self.unproven and moves.any() and np.abs(moves).max() < 1e-4 * max(1, np.abs(x).max()):
            self.dtype = np.float32
            return self.gradient(fun, x, value)
        self.unproven = False
        return gradient
