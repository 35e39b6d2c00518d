"""NIST's certified nonlinear regressions, read from its own files (Statistical Reference Datasets, public domain)."""

import ast
import operator
import re
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

_OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
}
_NAMES = {"pi": np.pi, "e": 0, **{name: getattr(jnp, name) for name in ("exp", "log", "sin", "cos", "arctan")}}


def _value(node: ast.AST, names: dict[str, Any]) -> Any:
    match node:
        case ast.BinOp(left, op, right):
            return _OPERATORS[type(op)](_value(left, names), _value(right, names))
        case ast.UnaryOp(op, operand):
            return _OPERATORS[type(op)](_value(operand, names))
        case ast.Call(function, [argument]):
            return _value(function, names)(_value(argument, names))
        case ast.Name(name):
            return names[name]
        case ast.Constant(number):
            return number
    raise ValueError(f"a model cannot hold {ast.unparse(node)}")


class Regression(NamedTuple):
    name: str
    formula: str  # of the residual
    columns: dict[str, np.ndarray]
    starts: np.ndarray
    certified: np.ndarray
    stderr: np.ndarray

    def residual(self, b: Any) -> Any:
        columns = {name: column.astype(b.dtype) for name, column in self.columns.items()}
        names = _NAMES | columns | {f"b{i + 1}": b[i] for i in range(len(b))}
        return _value(ast.parse(self.formula, mode="eval").body, names)

    def objective(self, b: Any) -> Any:
        return jnp.sum(self.residual(b) ** 2) / 2


def digits(found: Any, certified: np.ndarray) -> float:
    """Return the fewest digits that any entry shares with the certified value."""
    error = np.nan_to_num(np.max(np.abs(np.asarray(found, float) / certified - 1)), nan=1)
    return float(-np.log10(np.clip(error, 1e-11, 1)))


def read(path: Path) -> Regression:
    text = path.read_text(encoding="ascii")
    left, right = re.search(r"^\s*(y|log\[y\])\s*=(.*?\+\s*e)\s*$", text[text.index("Model:") :], re.S | re.M).groups()
    formula = " ".join(f"({right}) - {left}".split()).replace("[", "(").replace("]", ")")
    table = np.array([line.split() for line in re.findall(r"^\s*b\d+\s*=(.*)$", text, re.M)], float)
    header, *rows = text[text.rindex("Data:") + 5 :].splitlines()
    columns = dict(zip(header.split(), np.loadtxt(rows).T, strict=True))
    return Regression(path.stem, formula, columns, table[:, :2].T, table[:, 2], table[:, 3])


def regressions(folder: Path) -> list[Regression]:
    return [read(path) for path in sorted(folder.glob("*.dat"))]
