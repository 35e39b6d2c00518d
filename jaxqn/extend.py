"""What it takes to write a method of your own. docs/architecture.md has an example."""

from jaxqn._pytrees import record, static
from jaxqn.linalg import dot, norm, outer, select, where
from jaxqn.methods.base import Method, Pair
from jaxqn.methods.dense import DenseMethod, DenseModel

__all__ = ["DenseMethod", "DenseModel", "Method", "Pair", "dot", "norm", "outer", "record", "select", "static", "where"]
