"""What a release has stored must open in every later one.

Never regenerate tests/stored. If a change fails these tests, it needs a migration.
"""

import json
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxqn
from jaxqn import experiments
from jaxqn.experiments.cli import main
from tests.helpers import STORED, rosenbrock
from tests.released.samples import COMMANDS, SENSING

STATES = json.loads((STORED / "states-1.json").read_text())
NAMED = {"diagonal": jaxqn.lbfgs(4, secant="biggs", diagonal=True)}
X0 = np.array([-1.2, 1.0, 0.5])


def template(kind, method):
    method = NAMED.get(method, method)
    if kind == "solver":
        return jax.eval_shape(jaxqn.solver(rosenbrock, method).init, X0)
    return jax.eval_shape(getattr(jaxqn, kind)(method).init, X0)


def restore(kind, method):
    """Fill a new state from the stored leaves by their paths, as a checkpoint library does."""
    stored = STATES[f"{kind} {method}"]
    leaves, tree = jax.tree.flatten_with_path(template(kind, method))
    assert {jax.tree_util.keystr(path): (list(leaf.shape), leaf.dtype.name) for path, leaf in leaves} == {
        path: (list(np.shape(value)), dtype) for path, (dtype, value) in stored.items()
    }
    return jax.tree.unflatten(
        tree, [jnp.array(stored[jax.tree_util.keystr(path)][1], leaf.dtype) for path, leaf in leaves]
    )


@pytest.mark.parametrize("key", STATES)
def test_a_stored_state_holds_a_model_that_still_means_the_same(key):
    kind, method = key.split()
    state = restore(kind, method)
    if kind == "solver":  # its next direction was H·g, as the release that stored it computed that
        result = jaxqn.solver(rosenbrock).result(state)
        assert result.fun == pytest.approx(rosenbrock(result.x))
        np.testing.assert_allclose(result.hess_inv @ result.jac, STATES[key][".inner.line.Hg"][1], rtol=1e-7)
    else:
        assert state.count == 4


def test_a_stored_solve_continues():
    solver, state = jaxqn.solver(rosenbrock), restore("solver", "auto")
    while not state.done:
        state = solver.step(state)
    np.testing.assert_allclose(solver.result(state).x, 1, atol=1e-4)


def test_a_sweep_in_format_1_opens():
    table = experiments.load(STORED / "sweep-1")
    assert table[["problem", "method", "seed"]].values.tolist() == [
        ["sensing-high", "ms_lbfgs", seed] for seed in (0, 1)
    ]
    assert table["success"].all()
    assert [values[-1] for values in table["history_fun"]] == table["fun"].tolist()


@pytest.mark.parametrize("version", [2, 3, 4])
@pytest.mark.parametrize("name", COMMANDS)
def test_an_interrupted_path_goes_on_as_it_began(name, version, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxqn.command.reports._figures", lambda *_: ())
    out = shutil.copytree(STORED / f"command-{version}-{name}", tmp_path / "out")
    before = experiments.load(out)
    assert main(["sweep", "--problem", str(STORED / "small.csv"), *COMMANDS[name], "--out", str(out)]) == 0
    after = experiments.load(out)
    pd.testing.assert_frame_equal(after[before.columns][:40], before)
    assert len(after) == 80
    assert after["success"].all()
    fits = pd.read_csv(out / "coefficients.csv"), pd.read_csv(STORED / f"coefficients-{version}-{name}.csv")
    pd.testing.assert_frame_equal(*fits, atol=1e-4)


@pytest.mark.parametrize("name", ["3-sensing", "4-sensing", "4-grown"])
def test_an_interrupted_comparison_goes_on(name, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxqn.command.reports._figures", lambda *_: ())
    out = shutil.copytree(STORED / f"command-{name}", tmp_path / "out")
    before = experiments.load(out)
    assert main(["sweep", *SENSING, "--out", str(out)]) == 0
    after = experiments.load(out)
    kept = after[after["instance"].isin(before["instance"])][: len(before)].reset_index(drop=True)
    pd.testing.assert_frame_equal(kept[before.columns], before)
    assert len(after) == 2 * 2 * 6
    assert main(["sweep", *SENSING, "--seeds", "3", "--out", str(out)]) == 0
    more = experiments.load(out)
    assert more["instance"].tolist() == list(range(9)) * 4
    kept = more[more["seed"] < 2].reset_index(drop=True)
    pd.testing.assert_frame_equal(kept.drop(columns="instance"), after.drop(columns="instance"))
