"""Gradients of a Python function by finite differences that stay inside a box."""

from collections.abc import Callable

import numpy as np


def forward_differences(
    fun: Callable[[np.ndarray], float],
    x: np.ndarray,
    value: float,
    step: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> np.ndarray:
    """Return the gradient at x, where `fun` is `value`. A fixed variable costs no evaluation, and gets 0.

    A step goes backward where there is no room ahead, and is shortened where there is room on neither side.
    """
    relative = np.sqrt(np.finfo(float).eps) * np.maximum(1, np.abs(x))
    step = np.where(x + step == x, relative, step)
    backward = (x + step > upper) & (x - lower > upper - x)
    targets, gradient = np.clip(np.where(backward, x - step, x + step), lower, upper), np.zeros(len(x))
    for i in np.flatnonzero(targets != x):
        moved = x.copy()
        moved[i] = targets[i]
        gradient[i] = (fun(moved) - value) / (targets[i] - x[i])
    return gradient
