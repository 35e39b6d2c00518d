"""`jaxqn methods`: the list of methods, and each one's settings."""

import inspect
import textwrap

from jaxqn.methods.registry import FACTORIES, METHODS, check_method, describe

_WIDTH = 100
_GUBAREV = "Gubarev has no test for stale secants, and his search backtracks."
# Where a factory's default is not its paper's method, and the flags that give the paper's.
_DEPARTURES = {
    "bfgs": (
        "Gill and Runnoe limit a step's length to 100, and name each variant: 'jaxqn methods' lists those names. "
        "The scalings limited and mild and the secant biggs are not theirs.",
        '--methods bfgsM --line-search "wolfe(max_step=100)"',
    ),
    "sqn": (
        "Liu and Vander Wiel start from H = I, where we scale it by the first step.",
        '--methods "sqn(initial_scale=1)"',
    ),
    "ms_bfgs": (_GUBAREV, '--methods "ms_bfgs(forget=False)" --line-search armijo'),
    "ms_lbfgs": (_GUBAREV, '--methods "ms_lbfgs(forget=False)" --line-search armijo'),
    "almost_multisecant": (
        "Lee and Sun make the whole correction semidefinite, and take a fixed step. We repair only the term that can "
        "be indefinite, and search, which finishes far more problems. The flags below give their (W). Add "
        "inverse=False for (B), and with it repair=oracle for (P), repair=symmetrize for (S) or repair=none for (V).",
        '--methods "almost_multisecant(target=correction)" --line-search "fixed_step(0.1)"',
    ),
    "weighted_secant": (
        "Gratton, Malmedy and Toint's weights are absolute, so they fade as the steps shrink. Ours are relative.",
        '--methods "weighted_secant(relative=False)"',
    ),
}


def list_methods() -> None:
    """Print a line for each name."""
    print(f"{'auto':20}Chosen by the number of variables and the cost of an evaluation")
    for name in METHODS:
        print(f"{name:20}{describe(name)}")
    print(f"\nThese take settings, which 'jaxqn methods NAME' lists: {', '.join(FACTORIES)}.")


def show_method(name: str) -> None:
    """Print a method's settings, and where its default departs from its paper."""
    if check_method(name) == "auto":
        print("auto has no settings. It is a scaled bfgs, lbfgs or ms_bfgs, by the size and the cost of the problem.")
        return
    if name not in FACTORIES:
        print(f"{name} is {describe(name)}.\n")
        name = "bfgs"
    factory = FACTORIES[name]
    defaults = ", ".join(f"{key}={each.default!r}" for key, each in inspect.signature(factory).parameters.items())
    print(textwrap.fill(f"{name}({defaults})", _WIDTH, subsequent_indent="    "), end="\n\n")
    print((inspect.getdoc(factory) or "").replace("\nArgs:", "\nSettings:"), end="\n\n")
    if name not in _DEPARTURES:
        print("It is in none of the five papers as a method of theirs, and its default is the usual form.")
        return
    departure, flags = _DEPARTURES[name]
    print(textwrap.fill(f"Our default departs from its paper. {departure}", _WIDTH))
    print(f"For the paper's: {flags}")
