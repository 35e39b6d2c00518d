"""A model as SciPy's linear operator. SciPy is slow to import, so this module is imported on first use."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from jaxqn.interop.scipy_precision import in_float64
from jaxqn.solve.result import InverseHessian


class InverseOperator(LinearOperator):
    """The `hess_inv` of `scipy_method`. Its arrays are NumPy's, so a pickle keeps float64 whatever JAX's setting."""

    def __init__(self, model: InverseHessian) -> None:
        super().__init__(float, model.shape)
        self.model = model

    def _matvec(self, v: np.ndarray) -> np.ndarray:
        with in_float64():
            return np.array(self.model @ np.ravel(v).astype(float))

    def _rmatvec(self, v: np.ndarray) -> np.ndarray:
        symmetric = self.model.method.definite
        return self._matvec(v) if symmetric else np.ravel(v) @ self.todense()

    def todense(self) -> np.ndarray:
        """Return the model as an n×n matrix."""
        with in_float64():
            return np.array(self.model.todense())
