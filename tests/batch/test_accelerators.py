"""What can be shown about GPUs and TPUs without one: the programs that they would be given."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import jaxqn
from jaxqn.xla.target import targeting
from tests.helpers import bowl, rosenbrock

FAMILIES = {
    **{name: name for name in ("auto", "lbfgs", "ms_lbfgs", "ms_bfgs", "sqn", "psb", "dfp", "broyden")},
    **{name: name for name in ("bfgsH", "bfgsRS", "bfgsZ", "bfgsI", "almost_multisecant", "weighted_secant")},
    "almost_limited": jaxqn.almost_multisecant(limited_memory=True, repair="exact"),
    "diagonal": jaxqn.lbfgs(diagonal=True),
    "ms_diagonal": jaxqn.ms_lbfgs(diagonal=True),
    "almost_dfp": jaxqn.almost_multisecant("dfp"),
}
NO_LIBRARY = (
    "auto",
    "lbfgs",
    "diagonal",
    "ms_lbfgs",
    "ms_diagonal",
    "ms_bfgs",
    "almost_multisecant",
    "weighted_secant",
)
FACTORIZATIONS = r"custom_call @(?!Sharding)|cholesky|triangular_solve"


def programs(method):
    """Yield a batch and an optax update, each lowered for an accelerator from this CPU."""
    opt = jaxqn.optimizer(method)

    def update(x):
        return opt.update(jax.grad(rosenbrock)(x), opt.init(x), x, value_fn=rosenbrock)

    def batch(x):
        return jaxqn.minimize_batch(rosenbrock, jnp.broadcast_to(x, (64, 6)), method=method)

    for function in (batch, update):
        flat = jax.jit(lambda x, function=function: jax.tree.leaves(function(x)))
        for platform in ("cuda", "tpu"):
            yield export.export(flat, platforms=[platform])(jax.ShapeDtypeStruct((6,), "float32")).mlir_module()


@pytest.mark.parametrize("name", FAMILIES)
def test_lowering(name):
    # float64 is on, so that any number of ours that is not float32 would show.
    for text in programs(FAMILIES[name]):
        text = re.sub(r"(?m)loc\(.*$", "", text)
        assert "callback" not in text
        assert not re.search(r"[x<]f64>", text)
        products = [line for line in text.splitlines() if "dot_general" in line]
        assert products
        assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
        assert name not in NO_LIBRARY or not re.search(FACTORIZATIONS, text)


def host_reads(function, *args):
    """Count the loops with no fixed trip count, and the branches, in a program that is lowered for a GPU."""
    text = jax.jit(function).trace(*args).lower(lowering_platforms=("cuda",)).as_text()
    conditions = re.findall(r"stablehlo\.while.*?cond \{(.*?)\} do", text, re.S)
    counted = r"\s*%\S+ = stablehlo.constant dense<\d+>.*\n\s*%\S+ = stablehlo.compare\s+LT.*\n\s*stablehlo.return.*\s*"
    # A choice by platform leaves a case on a constant, and a case with one arm.
    branches = re.findall(r'(?m)^( *)\S+ = "stablehlo\.(?:case|if)"\(%(?!c)\S+\) \(\{\n(?:\1 .*\n)*\1\}, \{', text)
    return sum(not re.fullmatch(counted, condition) for condition in conditions) + len(branches)


def test_the_count_of_host_reads():
    def program(x):
        x = jax.lax.fori_loop(0, 3, lambda _, x: jax.lax.cond(x > 0, jnp.sin, jnp.cos, x), x)
        return jax.lax.while_loop(lambda x: x < 9, jnp.exp, x)

    assert host_reads(program, 0.0) == 2


@pytest.mark.parametrize("name", [*NO_LIBRARY, "box"])
def test_a_pass_has_no_loop_or_branch_that_the_host_reads(name):
    options = {"lower": -1.0, "l1": 0.1} if name == "box" else {"method": FAMILIES[name]}
    solver = jaxqn.solver(None, **options)
    state = jax.eval_shape(solver.start, np.zeros(12))
    searches_for_mu = 2 if name == "almost_multisecant" else 0  # one after a step, and one after a probe
    assert host_reads(solver.tell, state, 0.0, np.zeros(12)) == searches_for_mu


def test_lanes_follow_the_device_that_the_program_is_lowered_for():
    traced = jax.jit(lambda x: jaxqn.minimize_batch(rosenbrock, x).x).trace(np.zeros((999, 6)))
    cpu, gpu = (traced.lower(lowering_platforms=(platform,)).as_text() for platform in ("cpu", "cuda"))
    assert "999x6x6" not in cpu
    assert "999x6x6" in gpu
    assert "small_call" not in gpu


def test_the_memory_estimate_sees_inside_a_jitted_objective():
    wide = jax.jit(lambda x: jnp.sum(jnp.cos(x[0] * jnp.arange(2.0**24))))  # 128 MB an intermediate
    traced = jax.jit(lambda x: jaxqn.minimize_batch(wide, x).x).trace(np.zeros((999, 6)))
    lanes = re.findall(r"tensor<(\d+)x16777216x", traced.lower(lowering_platforms=("cuda",)).as_text())
    assert max(map(int, lanes), default=1) <= 4


def test_progress_is_what_adds_a_callback():
    jaxpr = jax.make_jaxpr(lambda x: jaxqn.minimize_batch(rosenbrock, x, progress=True).x)(jnp.zeros((3, 2)))
    assert "callback" in str(jaxpr)


def test_runs_of_passes_give_the_same_answers():
    starts = jnp.asarray(np.random.default_rng(0).uniform(-2, 2, (31, 5)))
    with targeting(cpu=False):
        runs = jax.jit(lambda: jaxqn.minimize_batch(bowl, starts, lanes=7))()
    plain = jaxqn.minimize_batch(bowl, starts)
    assert np.array_equal(runs.nfev, plain.nfev)
    np.testing.assert_allclose(runs.x, plain.x, atol=1e-7)
