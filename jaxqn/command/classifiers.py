"""What the command does around a path of logistic regressions: scaling features, and fitting at the best penalty."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from jaxqn.experiments.instances import Instances
from jaxqn.experiments.runner import solve_instances
from jaxqn.experiments.tasks import Task, stays_sparse


class Features(NamedTuple):
    """The features' names, what was subtracted from each, what it was then divided by, and its largest size then."""

    names: list[str]
    means: np.ndarray
    scales: np.ndarray
    sizes: np.ndarray

    def original(self, x: np.ndarray) -> np.ndarray:
        """Return rows of coefficients, each with the intercept last, in the features' own units."""
        slopes = x[:, :-1] / self.scales
        return np.column_stack([slopes, x[:, -1] - slopes @ self.means])


def prepared(X: Any, names: list[str] | None, standardize: bool) -> tuple[Any, Features]:
    """Give each feature mean 0 and variance 1 if asked. Data that stays sparse is scaled, but not centred."""
    names = names or [str(number) for number in range(1, X.shape[1] + 1)]
    means = np.zeros(X.shape[1])
    scales = np.ones(X.shape[1])
    if standardize:
        from sklearn.preprocessing import StandardScaler

        scaler = StandardScaler(with_mean=not stays_sparse(X))
        X = scaler.fit_transform(X.toarray() if scipy.sparse.issparse(X) and scaler.with_mean else X)
        means = scaler.mean_ if scaler.with_mean else means
        scales = scaler.scale_
    sizes = abs(X).max(axis=0)
    return X, Features(names, means, scales, np.ravel(sizes.toarray() if scipy.sparse.issparse(X) else sizes))


def penalty_of(table: pd.DataFrame) -> str:
    """Return the name of the penalty's column."""
    return "l1" if "l1" in table else "ridge"


def path_table(table: pd.DataFrame) -> pd.DataFrame:
    """Return the mean scores of each method at each penalty."""
    scores = [name for name in ("held_out_loss", "held_out_accuracy", "nonzero") if name in table]
    return table.groupby(["method", penalty_of(table)], sort=False)[scores].mean()


def coefficients(
    task: Task, table: pd.DataFrame, features: Features, methods: dict[str, Any], options: dict[str, Any]
) -> pd.DataFrame:
    """Fit each label to all the data, at each method's best penalty."""
    frames = []
    penalty = penalty_of(table)
    labels = list(task.grid["label"])
    for method, losses in path_table(table)["held_out_loss"].dropna().groupby("method", sort=False):
        best = losses.idxmin()[1]
        whole = Instances(dataclasses.replace(task, grid={"label": labels, "fold": [-1], penalty: [best]}), [0])
        result = solve_instances(whole, *whole.make(np.arange(len(labels))), options | {"method": methods[method]})
        for label, x, solved in zip(
            labels, features.original(np.asarray(result.x)), result.success.tolist(), strict=True
        ):
            columns = {"feature": [*features.names, "(intercept)"], "coefficient": x, "success": solved}
            frames.append(pd.DataFrame({"method": method, "label": label, penalty: best, **columns}))
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()
