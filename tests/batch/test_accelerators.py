"""What can be shown about GPUs and TPUs without one: the programs that they would be given."""

import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import jaxqn
from tests.helpers import bowl, rosenbrock

FAMILIES = {
    **{name: name for name in ("auto", "lbfgs", "ms_lbfgs", "ms_bfgs", "sqn", "psb", "dfp", "broyden")},
    **{name: name for name in ("bfgsH", "bfgsRS", "bfgsZ", "bfgsI", "almost_multisecant", "weighted_secant")},
    "almost_limited": jaxqn.almost_multisecant(limited_memory=True, repair="exact"),
    "diagonal": jaxqn.lbfgs(diagonal=True),
    "almost_dfp": jaxqn.almost_multisecant("dfp"),
}
FACTORIZATIONS = r"custom_call @(?!Sharding)|cholesky|triangular_solve"


@pytest.fixture
def accelerator(monkeypatch):
    """Make queues size themselves as they would on a device with 64 kB."""
    device = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 2**16})
    monkeypatch.setattr(jax, "local_devices", lambda: [device])


def programs(method, platform):
    opt = jaxqn.optimizer(method)

    def update(x):
        return opt.update(jax.grad(rosenbrock)(x), opt.init(x), x, value_fn=rosenbrock)

    def batch(x):
        return jaxqn.minimize_batch(rosenbrock, jnp.broadcast_to(x, (64, 6)), method=method)

    for function in (batch, update):
        flat = jax.jit(lambda x, function=function: jax.tree.leaves(function(x)))
        yield export.export(flat, platforms=[platform])(jax.ShapeDtypeStruct((6,), "float32")).mlir_module()


@pytest.mark.parametrize("name", FAMILIES)
def test_lowering(name, accelerator):
    # float64 is on, so that any number of ours that is not float32 would show.
    for platform in ("cuda", "tpu"):
        for text in programs(FAMILIES[name], platform):
            text = re.sub(r"(?m)loc\(.*$", "", text)
            assert "callback" not in text and not re.search(r"[x<]f64>", text)
            products = [line for line in text.splitlines() if "dot_general" in line]
            assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
            assert name not in ("auto", "lbfgs", "diagonal", "ms_lbfgs", "ms_bfgs") or not re.search(
                FACTORIZATIONS, text
            )


def test_progress_is_what_adds_a_callback():
    jaxpr = jax.make_jaxpr(lambda x: jaxqn.minimize_batch(rosenbrock, x, progress=True).x)(jnp.zeros((3, 2)))
    assert "callback" in str(jaxpr)


def test_runs_of_passes_give_the_same_answers(accelerator):
    starts = jnp.asarray(np.random.default_rng(0).uniform(-2, 2, (31, 5)))
    runs, plain = jax.jit(lambda: jaxqn.minimize_batch(bowl, starts))(), jaxqn.minimize_batch(bowl, starts)
    assert np.array_equal(runs.nfev, plain.nfev)
    np.testing.assert_allclose(runs.x, plain.x, atol=1e-7)
