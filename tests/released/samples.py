"""The objects that users keep, and how the samples of them in tests/stored were written.

`python -m tests.released.samples FOLDER`, run on a release, writes that release's samples.
"""

import argparse
import gzip
import inspect
import json
import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxqn
from jaxqn import experiments

SIZES = {"auto": 3, "auto-middle": 300, "auto-large": 100_001}
FAMILIES = {
    **dict.fromkeys(SIZES, "auto"),
    **{name: name for name in ("bfgsH", "bfgsRS", "bfgsZ", "dfp", "psb", "broyden", "sqn", "lbfgs")},
    **{name: name for name in ("ms_bfgs", "ms_lbfgs", "almost_multisecant", "weighted_secant")},
    "almost-limited": jaxqn.almost_multisecant(limited_memory=True),
}


def objective(x):
    """Convex, with its minimum at 1. It has three kinds of variable, so that long samples compress."""
    return jnp.sum((1 + 4 * (jnp.arange(len(x)) % 3).astype(x.dtype)) * (x - 1) ** 2 + (x - 1) ** 4)


def start(name):
    return np.zeros(SIZES.get(name, 3))


def training_step(opt):
    @jax.jit
    def step(x, state):
        extended = optax.with_extra_args_support(opt)
        updates, state = extended.update(jax.grad(objective)(x), state, x, value_fn=objective)
        return x + updates, state

    return step


def transformations(method):
    return {
        "optimizer": jaxqn.optimizer(method),
        "scale_by": optax.chain(jaxqn.scale_by_quasi_newton(method), optax.scale(-0.5)),
    }


def _sample(name):
    method, x0 = FAMILIES[name], start(name)
    solver = jaxqn.solver(objective, method)
    state = solver.init(x0)
    for _ in range(3):
        state = solver.step(state)
    result = solver.result(state)
    sample = {"solver": state, "result": result, "product": result.hess_inv @ np.ones_like(x0)}
    sample["next"] = solver.result(solver.step(solver.step(state))).x
    for kind, opt in transformations(method).items():
        step, carry = training_step(opt), (x0, opt.init(x0))
        for _ in range(3):
            carry = step(*carry)
        sample |= {kind: carry, f"{kind} next": step(*carry)[0]}
    return sample


def _others():
    def fun(x, centre):
        return objective(x["w"] - centre), {"first": x["w"][0]}

    options = {"has_aux": True, "history": True, "maxiter": 30, "keep_hess_inv": True, "in_axes": (None, 0)}
    return {
        "batch": jaxqn.minimize_batch(fun, {"w": np.zeros(3), "name": "a"}, (np.arange(2.0),), **options),
        "methods": dict(jaxqn.METHODS),
        "searches": [jaxqn.wolfe(c2=0.5), jaxqn.armijo(), jaxqn.fixed_step(0.1)],
        "status": jaxqn.Status.UNBOUNDED,
    }


def _parameters(function):
    return [[p.name, p.kind.name, repr(p.default)] for p in inspect.signature(function).parameters.values()]


def interface():
    """Return every public name, with its parameters and its members, and the command's flags."""
    from jaxqn.experiments.cli import _parser

    names = {f"{m.__name__}.{n}": getattr(m, n) for m in (jaxqn, jaxqn.problems, experiments) for n in m.__all__}
    solver, result = jaxqn.solver(objective), jaxqn.minimize(objective, np.zeros(3))
    for owner in (solver, solver.init(np.zeros(3)), result.hess_inv):
        names[type(owner).__name__] = type(owner)
    for name, value in list(names.items()):
        if inspect.isclass(value):
            names |= {f"{name}.{key}": member for key, member in vars(value).items() if not key.startswith("_")}
    found = {name: _parameters(v) if inspect.isfunction(v) else [] for name, v in names.items()}
    found |= {name: _parameters(names[name]) for name in ("jaxqn.Result", "jaxqn.experiments.Task")}
    found |= {f"METHODS[{name}]": [] for name in jaxqn.METHODS} | {f"{s.name}={s.value}": [] for s in jaxqn.Status}
    (commands,) = (action for action in _parser()._actions if isinstance(action, argparse._SubParsersAction))
    for command, parser in {"": _parser(), **commands.choices}.items():
        flags = [[flag, "KEYWORD_ONLY", repr(a.default)] for a in parser._actions for flag in a.option_strings]
        found[f"command {command}"] = flags
    return found


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder = Path(sys.argv[1])
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in interface().items()]
    (folder / "interface-1.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    samples = {name: _sample(name) for name in FAMILIES} | _others()
    (folder / "objects-1.pickle.gz").write_bytes(gzip.compress(pickle.dumps(samples), mtime=0))
