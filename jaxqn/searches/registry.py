"""The default line search of a method."""

from jaxqn.methods.base import Method
from jaxqn.searches.armijo import armijo
from jaxqn.searches.base import LineSearch
from jaxqn.searches.wolfe import wolfe

_DEFAULTS = {"wolfe": wolfe(), "armijo": armijo(), "accurate": wolfe(c2=0.1)}


def check_search(search: LineSearch | None) -> LineSearch | None:
    """Return `search` if it is a line search or None."""
    if search is not None and not isinstance(search, LineSearch):
        raise ValueError(
            f"line_search={search!r} is not valid; use None, jaxqn.wolfe(), jaxqn.armijo() or jaxqn.fixed_step(a)"
        )
    return search


def resolve_search(search: LineSearch | None, method: Method) -> LineSearch:
    """Return the line search to use with a method."""
    return check_search(search) or _DEFAULTS[method.default_search]
