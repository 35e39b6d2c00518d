"""The objects that users keep, and how the samples of them in tests/stored were written.

`python -m tests.released.samples FOLDER FORMAT`, run on a release, writes that release's samples.
"""

import argparse
import gzip
import importlib
import inspect
import json
import pickle
import shutil
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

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
    for kind, opt in transformations(method).items():
        step, carry = training_step(opt), (x0, opt.init(x0))
        for _ in range(3):
            carry = step(*carry)
        sample[kind] = carry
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


X0 = np.array([-0.5, 0.0, 3.0])
SOLVERS = {
    "box": {"lower": -1.0, "upper": np.array([0.5, 2.0, 4.0])},
    "l1": {"l1": np.array([5.0, 1.0, 0.0]), "method": "bfgs"},
    "seeded": {"hess_inv0": np.array([0.5, 0.1, 0.05]), "history": True, "maxiter": 60, "maxfev": 99},
    "ssbroyden": {"method": "ssbroyden", "line_search": jaxqn.armijo()},
    "ms_diagonal": {"method": jaxqn.ms_lbfgs(diagonal=True), "gtol": 1e-8},
}
OPTIMIZERS = {
    "box": {"lower": -1.0, "upper": 0.5},
    "schedule": {"method": "ssbroyden", "learning_rate": 0.5, "value_dtype": "float32"},
}


def told(solver, state, fun=objective):
    return solver.tell(state, *jax.value_and_grad(fun)(solver.ask(state)))


def stiff(x):
    """In float32 its first variable hides the second, so a solve must measure their scales."""
    u = jnp.linspace(0, 1, 20, dtype=x.dtype)
    return jnp.mean((1e8 * u * x[0] + x[1] - 3 - 2 * u) ** 2)


def _format_2():
    """Return what only format 2 and later can hold."""
    samples = {}
    for name, options in SOLVERS.items():
        solver, caller = jaxqn.solver(objective, **options), jaxqn.solver(None, **options)
        state, blank = solver.step(solver.step(solver.init(X0))), caller.start(X0)
        asking = told(caller, told(caller, blank))
        samples[f"solver {name}"] = {
            "state": state,
            "blank": blank,
            "asking": asking,
            "asked": caller.ask(asking),
            "caller": caller,
            "result": (result := jaxqn.minimize(objective, X0, **options)),
            "matrix": result.hess_inv.todense(),
        }
    for name, options in OPTIMIZERS.items():
        opt = jaxqn.optimizer(**options)
        step = training_step(opt)
        carry = step(*step(X0, opt.init(X0)))
        samples[f"optimizer {name}"] = {"carry": carry}
    return samples


TIMES = np.linspace(0, 4, 12)
SIGNAL = 2 * np.exp(-TIMES) + 0.01 * np.cos(7 * TIMES)
WHOLE_SOLVES = {
    "smooth": (objective, X0, {}),
    "limited": (objective, X0, {"method": "lbfgs"}),
    "box": (objective, X0, SOLVERS["box"]),
    "stiff": (stiff, np.zeros(2, "float32"), {}),
}


def decay(p, y):
    return p["height"] * jnp.exp(-p["rate"] * TIMES) - y


def _every_state(fun, x0, options):
    """Return all the states of a solve under the default rule, so that each kind of evaluation is among them."""
    caller = jaxqn.solver(None, **options)
    states = [caller.start(x0)]
    while not states[-1].done:
        states.append(told(caller, states[-1], fun))
    return states


def _format_3():
    """Return what only format 3 and later can hold."""
    guess, signals = {"height": 1.0, "rate": 0.5}, np.stack([SIGNAL, 3 * SIGNAL])
    return {
        "whole solves": {name: _every_state(*case) for name, case in WHOLE_SOLVES.items()},
        "minimized": {name: jaxqn.minimize(objective, X0, method=name) for name in ("lbfgs", "bfgsRS", "ms_lbfgs")},
        "errors": jaxqn.minimize(objective, X0, errors=True),
        "fit": jaxqn.least_squares(decay, guess, (SIGNAL,), errors=True, history=True, maxiter=30),
        "fits": jaxqn.least_squares_batch(decay, guess, (signals,), in_axes=(None, 0), errors="absolute"),
        "scipy": scipy.optimize.minimize(scipy.optimize.rosen, X0, method=jaxqn.scipy_method),
        "solver": jaxqn.solver(importlib.import_module("tests.released.samples").objective, "lbfgs"),
    }


def falling(t, height, rate):
    return height * jnp.exp(-rate * t)


def held_last():
    """An optimizer whose state must remember that a later link has held a parameter."""
    return optax.chain(jaxqn.optimizer(), optax.stateless(lambda updates, _: updates.at[0].set(0)))


def _format_4():
    """Return what only format 4 and later can hold."""
    model = importlib.import_module("tests.released.samples").falling
    step, carry = training_step(held_last()), (X0, held_last().init(X0))
    for _ in range(3):
        carry = step(*carry)
    return {
        "curve": jaxqn.curve_fit(model, TIMES, SIGNAL),
        "curves": jaxqn.curve_fit(model, TIMES, np.stack([SIGNAL, 3 * SIGNAL])),
        "held": carry,
        "failed": jaxqn.minimize(objective, X0, maxiter=1),
    }


COMMANDS = {
    "ridge": ["--target", "kind", "--folds", "2", "--methods", "auto", "lbfgs"],
    "lasso": ["--target", "kind", "--folds", "2", "--methods", "auto", "lbfgs", "--penalty", "l1", "--standardize"],
}


SENSING = ["--problem", "sensing", "--methods", "lbfgs", "auto", "--seeds", "2", "--maxiter", "200"]


def _keep_first_part(whole, out):
    (out / "parts").mkdir(parents=True)
    for kept in ("sweep.json", "parts/000000.npz"):
        shutil.copy(whole / kept, out / kept)
    shutil.rmtree(whole)


def _interrupted_sweeps(folder, version):
    from jaxqn.experiments.cli import main

    whole = folder / "whole"
    for name, flags in COMMANDS.items():
        main(["sweep", "--problem", str(folder / "small.csv"), *flags, "--out", str(whole)])
        shutil.copy(whole / "coefficients.csv", folder / f"coefficients-{version}-{name}.csv")
        _keep_first_part(whole, folder / f"command-{version}-{name}")
    main(["sweep", *SENSING, "--out", str(whole)])
    _keep_first_part(whole, folder / f"command-{version}-sensing")
    for seeds in ("1", "2"):
        main(["sweep", *SENSING, "--seeds", seeds, "--out", str(whole)])
    _keep_first_part(whole, folder / f"command-{version}-grown")


def _parameters(function):
    return [[p.name, p.kind.name, repr(p.default)] for p in inspect.signature(function).parameters.values()]


def interface():
    """Return every public name, with its parameters and its members, and the command's flags."""
    from jaxqn.experiments.cli import _parser

    modules = jaxqn, jaxqn.problems, jaxqn.extend, experiments
    names = {f"{m.__name__}.{n}": getattr(m, n) for m in modules for n in m.__all__}
    solver, result = jaxqn.solver(objective), jaxqn.minimize(objective, np.zeros(3))
    for owner in (solver, solver.init(np.zeros(3)), result.hess_inv, jaxqn.curve_fit(falling, TIMES, SIGNAL)):
        names[type(owner).__name__] = type(owner)
    for name, value in list(names.items()):
        if inspect.isclass(value):
            names |= {f"{name}.{key}": member for key, member in vars(value).items() if not key.startswith("_")}
    found = {name: _parameters(v) if inspect.isfunction(v) else [] for name, v in names.items()}
    found |= {name: _parameters(names[name]) for name in ("jaxqn.Result", "CurveFit", "jaxqn.experiments.Task")}
    found |= {f"METHODS[{name}]": [] for name in jaxqn.METHODS} | {f"{s.name}={s.value}": [] for s in jaxqn.Status}
    (commands,) = (action for action in _parser()._actions if isinstance(action, argparse._SubParsersAction))
    for command, parser in {"": _parser(), **commands.choices}.items():
        flags = [[flag, "KEYWORD_ONLY", repr(a.default)] for a in parser._actions for flag in a.option_strings]
        found[f"command {command}"] = flags
    return found


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder, version = Path(sys.argv[1]), sys.argv[2]
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in interface().items()]
    (folder / f"interface-{version}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    samples = {name: _sample(name) for name in FAMILIES} | _others() | _format_2() | _format_3() | _format_4()
    (folder / f"objects-{version}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(samples), mtime=0))
    _interrupted_sweeps(folder, version)
