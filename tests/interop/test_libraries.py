"""Flax, Equinox and Orbax, with the real libraries."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx

import jaxqn
from tests.helpers import rosenbrock

pytestmark = pytest.mark.usefixtures("lenient", "float32")

X = np.linspace(-1, 1, 20, dtype="float32")[:, None]
Y = np.sin(2 * X)
MAKERS = [jaxqn.optimizer, lambda: optax.chain(jaxqn.scale_by_quasi_newton(), optax.scale(-0.3), optax.clip(0.1))]


def misfit(model):
    return jnp.mean((jax.vmap(model)(X) - Y) ** 2)


def network():
    return eqx.nn.MLP(1, 1, 6, 1, activation=jnp.tanh, key=jax.random.key(0))


def test_minimize_takes_an_equinox_model():
    result = jaxqn.minimize(misfit, network(), gtol=1e-4)
    assert result.success
    assert result.x.activation is jnp.tanh
    assert misfit(result.x) < 1e-3


@pytest.mark.parametrize("make", MAKERS)
def test_equinox(make):
    opt, model = optax.with_extra_args_support(make()), network()
    static, state = eqx.filter(model, eqx.is_array, inverse=True), opt.init(eqx.filter(model, eqx.is_array))

    @eqx.filter_jit
    def step(model, state):
        grads, params = eqx.filter_grad(misfit)(model), eqx.filter(model, eqx.is_array)
        updates, state = opt.update(grads, state, params, value_fn=lambda p: misfit(eqx.combine(p, static)))
        return eqx.apply_updates(model, updates), state

    for _ in range(100):
        model, state = step(model, state)
    assert misfit(model) < 2e-3


@pytest.mark.parametrize("make", MAKERS)
def test_flax_nnx(make):
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Linear(1, 6, rngs=rngs), jnp.tanh, nnx.Linear(6, 1, rngs=rngs))
    optimizer = nnx.Optimizer(model, optax.with_extra_args_support(make()), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        graph = nnx.graphdef(model)
        value, grads = nnx.value_and_grad(misfit)(model)
        optimizer.update(model, grads, value=value, grad=grads, value_fn=lambda p: misfit(nnx.merge(graph, p)))

    for _ in range(100):
        step(model, optimizer)
    assert misfit(model) < 2e-3


def resumes_identically(step, state, directory):
    for _ in range(5):
        state = step(state)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(directory, state)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(directory, jax.tree.map(jnp.zeros_like, state))
    for _ in range(5):
        state, restored = step(state), step(restored)
    jax.tree.map(np.testing.assert_array_equal, restored, state)


@pytest.mark.parametrize("make", [*MAKERS, lambda: jaxqn.optimizer("ms_lbfgs")])
def test_an_optimizer_state_resumes_from_orbax(make, tmp_path):
    opt, x0 = optax.with_extra_args_support(make()), jnp.zeros(3)

    @jax.jit
    def step(carry):
        updates, state = opt.update(jax.grad(rosenbrock)(carry["x"]), carry["state"], carry["x"], value_fn=rosenbrock)
        return {"x": carry["x"] + updates, "state": state}

    resumes_identically(step, {"x": x0, "state": opt.init(x0)}, tmp_path / "checkpoint")


def test_a_solver_state_resumes_from_orbax(tmp_path):
    solver = jaxqn.solver(rosenbrock)
    resumes_identically(solver.step, solver.init(jnp.zeros(3)), tmp_path / "checkpoint")
