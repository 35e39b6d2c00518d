"""Choosing the line search."""

from jaxqn.searches.base import LineSearch
from jaxqn.searches.wolfe import wolfe


def check_search(search: LineSearch | None) -> LineSearch | None:
    """Return `search` if it is a line search or None."""
    if search is not None and not isinstance(search, LineSearch):
        raise ValueError(
            f"line_search={search!r} is not valid; use None, jaxqn.wolfe(), jaxqn.armijo() or jaxqn.fixed_step(a)"
        )
    return search


def resolve_search(search: LineSearch | None) -> LineSearch:
    """Return the line search to use. For the default, see docs/choosing.md."""
    return check_search(search) or wolfe()
