"""The methods of a sweep, from names, objects, lists of settings, or text such as `lbfgs(memory=[5, 20])`."""

import ast
import inspect
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxqn import _checks as check
from jaxqn.methods.base import Method
from jaxqn.methods.registry import FACTORIES, check_method
from jaxqn.searches.armijo import armijo
from jaxqn.searches.base import LineSearch
from jaxqn.searches.fixed import fixed_step
from jaxqn.searches.wolfe import wolfe

SEARCHES: Mapping[str, Callable[..., LineSearch]] = {"wolfe": wolfe, "armijo": armijo, "fixed_step": fixed_step}
_LONGEST_TEXT = 10_000  # characters
_MOST_METHODS = 1000  # from one factory's lists of settings


class Contender(NamedTuple):
    """A method, its label in the table, and the settings that become columns."""

    label: str
    method: str | Method
    settings: dict[str, Any]


def _literal(node: ast.expr) -> Any:
    """Return a value that is written out. A bare word is text, as it is in a table's labels."""
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.List | ast.Tuple):
        values = list(map(_literal, node.elts))
        return values if isinstance(node, ast.List) else tuple(values)
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError):
        raise ValueError(f"a setting must be a number, a word or a list of them, not {ast.unparse(node)}") from None


def _parsed(text: str, kind: str, factories: Mapping[str, Callable[..., Any]]) -> tuple[str, dict[str, Any]]:
    """Return the name and the settings in `name(setting=value, ...)`. The text is parsed, and never run."""
    try:
        node = ast.parse(text.strip(), mode="eval").body if len(text) <= _LONGEST_TEXT else None
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        node = None
    call = ast.Call(node, [], []) if isinstance(node, ast.Name) else node
    if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
        raise ValueError(
            f"{text[:80]!r} is not a {kind}; write name(setting=value, ...), with one of {', '.join(factories)}"
        )
    name = check.choice(kind, call.func.id, factories)
    parameters = inspect.signature(factories[name]).parameters
    positional = [key for key, parameter in parameters.items() if parameter.kind is not parameter.KEYWORD_ONLY]
    if len(call.args) > len(positional):
        raise ValueError(
            f"{name} takes at most {len(positional)} settings without their names: {', '.join(parameters)}"
        )
    settings = dict(zip(positional, map(_literal, call.args), strict=False))
    for keyword in call.keywords:
        key = check.choice(f"a setting of {name}", keyword.arg, parameters)
        if key in settings:
            raise ValueError(f"{name} is given {key} twice")
        settings[key] = _literal(keyword.value)
    for key, parameter in parameters.items():
        if parameter.default is parameter.empty and key not in settings:
            raise ValueError(f"{name} needs its setting {key}, as in {name}(0.1)")
    return name, settings


def _made(factory: Callable[..., Any], settings: dict[str, Any]) -> Any:
    try:
        return factory(**settings)
    except TypeError as error:
        raise ValueError(f"{factory.__name__} cannot take {settings}: {error}") from None


def line_search_from(text: str) -> LineSearch:
    """Return the line search that some text names, such as `fixed_step(0.1)`."""
    name, settings = _parsed(text, "line search", SEARCHES)
    for key, value in settings.items():
        if isinstance(value, list | tuple):
            raise ValueError(f"a sweep has one line search, so {key} must be one number")
    return _made(SEARCHES[name], settings)


def _combinations(label: str, name: str, settings: Mapping[str, Sequence[Any]]) -> list[Contender]:
    """Return a contender for each combination of a factory's settings."""
    for key, values in settings.items():
        check.choice(f"a setting of {name}", key, inspect.signature(FACTORIES[name]).parameters)
        if isinstance(values, str) or not np.iterable(values) or not len(values):
            raise ValueError(f"settings[{label!r}][{key!r}] must be a list of values, not {values!r}")
    if np.prod([float(len(values)) for values in settings.values()]) > _MOST_METHODS:
        raise ValueError(f"the settings of {name} make more than the limit of {_MOST_METHODS:,} methods")
    found = []
    for values in itertools.product(*settings.values()):
        chosen = dict(zip(settings, values, strict=True))
        text = ", ".join(f"{key}={value}" for key, value in chosen.items())
        found.append(Contender(f"{label}({text})" if chosen else label, _made(FACTORIES[name], chosen), chosen))
    return found


def contenders_from(methods: Any, settings: Mapping[str, Mapping[str, Sequence[Any]]]) -> list[Contender]:
    """Return the contenders that `sweep`'s arguments describe."""
    labels = [methods] if isinstance(methods, str) else list(methods)
    if not labels or not all(isinstance(label, str) for label in labels) or len(set(labels)) < len(labels):
        raise ValueError("methods must be a list of distinct names, or a dict from labels to methods")
    named = dict(methods) if isinstance(methods, Mapping) else {label: label for label in labels}
    for label in settings:
        if not isinstance(named.get(label), str) or named[label] not in FACTORIES:
            raise ValueError(f"settings for {label!r} need it in methods, as one of {', '.join(FACTORIES)}")
    found = []
    for label, method in named.items():
        if settings.get(label):
            found += _combinations(label, method, settings[label])
        elif method is label and "(" in label:
            name, given = _parsed(label, "method with settings", FACTORIES)
            lists = {key: value if isinstance(value, list) else [value] for key, value in given.items()}
            found += _combinations(name, name, lists)
        else:
            found.append(Contender(label, check_method(method), {}))
    labels = [contender.label for contender in found]
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise ValueError(f"the method {repeated[0]} is given twice")
    return found
