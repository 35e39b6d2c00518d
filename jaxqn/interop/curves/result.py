"""What `curve_fit` returns."""

import collections
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn._pytrees import record, static
from jaxqn.interop.curves.inputs import array_module, as_points
from jaxqn.interop.curves.model import Model, picklable
from jaxqn.linalg import dot
from jaxqn.programs.deferred import under_transformation
from jaxqn.solve import messages
from jaxqn.step.status import Grade, Status

_PREDICTED_AT_ONCE = 2**22  # entries of the curves' Jacobians


@record
class CurveFit:
    """The result of `curve_fit`. It unpacks as SciPy's `popt, pcov`. A batch's axes come first in every field.

    Attributes:
        x: The parameters.
        cov: Their covariance. It is infinite for a parameter that the data does not determine.
        stderr: Their standard errors.
        status: A `Status` value.
        chisq: The sum of the squares of the weighted residuals. With another `loss`, it is twice that loss, which
            for `"poisson"` is the deviance.
        dof: The points that were used, less the parameters.
        names: The parameters' names in the model.
        grade: A code for what stands behind the status. Read `strict`.
        all_or_none: The unpacked `pcov` is all infinite if any of `cov` is, as from SciPy's method `"lm"`.
    """

    x: Any
    cov: Any
    stderr: Any
    status: Any
    chisq: Any
    dof: Any
    names: tuple[str, ...] = static()
    model: Callable[..., Any] = static()
    grade: Any = None
    all_or_none: bool = static(default=False)

    @property
    def success(self) -> Any:
        """Whether the fit reached a minimum."""
        return self.status == int(Status.CONVERGED)

    @property
    def strict(self) -> Any:
        """Whether that minimum is strict, as for `Result.strict`. Any other success is a weaker claim."""
        return self.success & (self._grade == int(Grade.STRICT))

    @property
    def _grade(self) -> Any:
        return 0 * self.status + int(Grade.NONE) if self.grade is None else self.grade

    @property
    def _message(self) -> str:
        return messages.describe(int(self.status), int(self._grade), [self.x.dtype])

    def __iter__(self) -> Iterator[Any]:
        xp = array_module(self.cov)
        undetermined = self.all_or_none and xp.isinf(self.cov).any()
        return iter((self.x, self.cov if undetermined is False else xp.where(undetermined, xp.inf, self.cov)))

    def __getitem__(self, index: int | slice) -> Any:
        return tuple(self)[index]

    def __len__(self) -> int:
        return 2

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"model": picklable(self.model)}

    def predict(self, xdata: Any) -> tuple[Any, Any]:
        """Return the fitted curve at `xdata`, and its standard error by the delta method."""
        dtype = self.x.dtype
        count = len(self.names)
        traced = under_transformation()
        with jax.enable_x64(dtype == np.float64 if not traced else jax.config.jax_enable_x64):  # type: ignore[attr-defined]
            points = as_points(xdata)
            model = Model.of(self.model, points, count, dtype)
            shape = model.shape or getattr(points, "shape", ())[-1:]
            x = self.x.reshape(-1, count)
            cov = self.cov.reshape(-1, count, count)

            def part(rows: slice) -> tuple[Any, Any]:
                return jax.vmap(lambda *one: self._curve(model, shape, *one))(x[rows], cov[rows])

            if traced:
                curves, errors = part(slice(None))
            else:
                curves, errors = np.empty((2, len(x), *shape), dtype)
                size = max(1, _PREDICTED_AT_ONCE // (count * max(1, math.prod(shape))))
                for rows in (slice(first, first + size) for first in range(0, len(x), size)):
                    curves[rows], errors[rows] = part(rows)
        full = self.x.shape[:-1] + shape
        return curves.reshape(full), errors.reshape(full)

    def _curve(self, model: Model, shape: tuple[int, ...], x: jax.Array, cov: jax.Array) -> tuple[jax.Array, jax.Array]:
        def curve(x: jax.Array) -> jax.Array:
            return model.at(x, shape).ravel().astype(x.dtype)

        J = jax.jacfwd(curve)(x)
        variance = jnp.sum(dot(J, jnp.where(jnp.isinf(cov), 0, cov)) * J, axis=1)
        undetermined = jnp.any((J != 0) & jnp.isinf(jnp.diagonal(cov))[None], axis=1)
        errors = jnp.where(undetermined, jnp.inf, jnp.sqrt(jnp.maximum(variance, 0)))
        return curve(x).reshape(shape), errors.reshape(shape)

    def _failures(self) -> str:
        """Return the count of each way in which fits have failed."""
        counts = collections.Counter(np.asarray(self.status)[~np.asarray(self.success)].tolist())
        return ", ".join(f"{count:,} {Status(status).name}" for status, count in sorted(counts.items()))

    def __repr__(self) -> str:
        if not isinstance(self.status, np.ndarray | np.generic | jax.Array) or isinstance(self.status, jax.core.Tracer):
            return f"CurveFit(x={self.x!r}, ...)"
        if self.status.ndim:
            converged = int(self.success.sum())
            heading = f"CurveFit: {converged:,} of {self.status.size:,} fits converged, in shape {self.status.shape}"
            weaker = messages.weaker_successes(np.asarray(self.status), np.asarray(self._grade))
            lines = [heading, *weaker, f"parameters: {', '.join(self.names)}", self._failures()]
            return "\n  ".join(filter(None, lines))
        width = max(map(len, self.names))
        lines = [f"CurveFit: {'converged' if self.strict else self._message}"]
        for name, value, error in zip(self.names, self.x.tolist(), self.stderr.tolist(), strict=True):
            lines.append(f"{name:{width}} = {value:.{_digits(value, error)}g} ± {error:.3g}")
        reduced = float(self.chisq) / int(self.dof) if self.dof > 0 else math.nan
        return "\n  ".join([*lines, f"reduced χ² = {reduced:.4g}, with {self.dof} degrees of freedom"])


def _digits(value: float, error: float) -> int:
    """Return the digits to print of a value: six, or enough to reach the second digit of its error."""
    if not 0 < error < abs(value) < math.inf:
        return 6
    return min(15, max(6, 2 + math.ceil(math.log10(abs(value) / error))))
