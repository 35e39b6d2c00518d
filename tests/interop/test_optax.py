"""The optax transformations, in the ways that optax's own are used."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxqn
from tests import oracles
from tests.helpers import assert_close, regression, ridge, ridge_solution, rosenbrock

pytestmark = pytest.mark.usefixtures("lenient")

A, B = regression()
BEST = ridge_solution(A, B, 1.0)


def loss(x):
    return ridge(x, A, B, 1.0)


def train(opt, fun, params, steps, reuse=False, conjugate=False, value_fn=None):
    """Run in lax.scan, which also checks that the state keeps its structure and dtypes."""

    def step(carry, _):
        params, state = carry
        value, grad = (
            optax.value_and_grad_from_state(fun)(params, state=state) if reuse else jax.value_and_grad(fun)(params)
        )
        updates = jax.tree.map(jnp.conj, grad)
        grad = updates if conjugate else grad
        extra = {"value": value, "grad": grad, "value_fn": value_fn(params) if value_fn else fun}
        updates, state = optax.with_extra_args_support(opt).update(updates, state, params, **extra)
        return (optax.apply_updates(params, updates), state), value

    return jax.lax.scan(step, (params, opt.init(params)), length=steps)[0]


@pytest.mark.parametrize("method", ["auto", jaxqn.lbfgs(3, secant="biggs"), "ms_lbfgs", "sqn", "almost_multisecant"])
def test_it_takes_the_steps_that_minimize_takes(method):
    x0 = jnp.array([-1.2, 1.0, 0.5])
    x, state = train(jaxqn.optimizer(method), rosenbrock, x0, 12, reuse=True)
    assert_close(x, jaxqn.minimize(rosenbrock, x0, method=method, maxiter=12).x, 1e-6)
    assert_close(optax.tree.get(state, "value"), rosenbrock(x))
    assert_close(optax.tree.get(state, "grad"), jax.grad(rosenbrock)(x))


@pytest.mark.core
def test_the_while_loop_of_optaxs_guide():
    opt, value_and_grad = jaxqn.optimizer(), optax.value_and_grad_from_state(rosenbrock)

    def step(carry):
        x, state = carry
        value, grad = value_and_grad(x, state=state)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=rosenbrock)
        return optax.apply_updates(x, updates), state

    def going(carry):
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | (count < 200) & (optax.tree.norm(grad) > 1e-8)

    starts = jnp.array([[-1.2, 1.0], [0.0, 0.0], [1.0, 1.0]])
    x, state = jax.vmap(lambda x: jax.lax.while_loop(going, step, (x, opt.init(x))))(starts)
    assert_close(x, np.ones((3, 2)), 1e-7)
    assert optax.tree.get(state, "num_linesearch_steps").tolist() == [1, 1, 0]


@pytest.mark.parametrize("method", ["auto", "lbfgs", "ms_lbfgs", "bfgsRS", "sqn"])
def test_it_stays_finite_past_the_optimum(method, float32):
    x, state = train(jaxqn.optimizer(method), lambda x: jnp.sum(x**4), jnp.ones(3), 500, reuse=True)
    assert np.abs(x).max() < 1e-6
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state))


def test_only_value_fn_is_needed_and_extra_arguments_reach_it():
    opt, x = jaxqn.optimizer(), jnp.zeros(4)
    state = opt.init(x)
    with pytest.raises(TypeError, match=r"needs value_fn.*opt.update\(grads, state, params"):
        opt.update(x, state, x)
    with pytest.raises(ValueError, match="shaped like params"):
        opt.update(x.reshape(2, 2), state, x, value_fn=loss)
    with pytest.raises(ValueError, match="not both"):
        jaxqn.optimizer(line_search=jaxqn.wolfe(), learning_rate=0.1)
    update = jax.jit(lambda g, state, x: opt.update(g, state, x, value_fn=ridge, A=A, b=B, penalty=1.0, other=3))
    for _ in range(12):
        updates, state = update(jax.grad(loss)(x), state, x)
        x = optax.apply_updates(x, updates)
    assert_close(x, BEST, 1e-6)


def test_a_change_of_batch_never_enters_the_curvature():
    # Every batch has the same Hessian, and a very different minimum.
    curvatures, schedule = jnp.array([1.0, 4.0]), optax.linear_schedule(1.0, 0.5, 100)
    opt = jaxqn.optimizer("bfgs", learning_rate=schedule)

    def batch_loss(x, centre):
        return jnp.sum(curvatures * (x - centre) ** 2) / 2

    def step(carry, centre):
        x, state = carry
        updates, state = opt.update(jax.grad(batch_loss)(x, centre), state, x, value_fn=batch_loss, centre=centre)
        return (x + updates, state), (updates, centre - x)

    centres = 100 * jax.random.normal(jax.random.key(0), (40, 2))
    _, (updates, newton) = jax.lax.scan(step, (jnp.zeros(2), opt.init(jnp.zeros(2))), centres)
    assert_close(updates[-1], schedule(39) * newton[-1], 1e-3)


@pytest.mark.parametrize("method", ["lbfgs", "bfgsH"])
def test_scale_by_returns_H_times_g(method):
    made = jaxqn.lbfgs(initial_scale=1.0) if method == "lbfgs" else jaxqn.bfgs("hessian", "limited", initial_scale=1.0)
    tx, rng, model = jaxqn.scale_by_quasi_newton(made), np.random.default_rng(0), 1.0 * np.eye(4)
    points, update = rng.normal(size=(5, 4)) / 100, jax.jit(tx.update)  # steps that the model did not choose
    state = tx.init(points[0])
    for i, x in enumerate(points):
        if i:
            s = x - points[i - 1]
            y = np.asarray(A.T @ A @ s + s) / 100
            model = oracles.bfgs(model / (1 if method == "lbfgs" else max(1, s @ model @ s / (s @ y))), s, y)
        g = jax.grad(loss)(x) / 100
        direction, state = update(g, state, x)
        assert_close(direction, np.linalg.solve(model, g))


def preconditioned(method="lbfgs", learning_rate=0.5):
    return optax.chain(jaxqn.scale_by_quasi_newton(method), optax.scale_by_learning_rate(learning_rate))


@pytest.mark.parametrize(
    "make",
    [
        lambda: optax.chain(optax.clip_by_global_norm(1.0), jaxqn.optimizer()),
        lambda: optax.chain(preconditioned("ms_lbfgs", 1.0), optax.scale_by_zoom_linesearch(15)),
        lambda: optax.chain(preconditioned("sqn", 1.0), optax.scale_by_backtracking_linesearch(30)),
        lambda: optax.chain(preconditioned("bfgsZ"), optax.clip_by_global_norm(0.1)),
        lambda: optax.inject_hyperparams(jaxqn.optimizer)(learning_rate=0.8),
        lambda: optax.inject_hyperparams(preconditioned)(learning_rate=0.8),
    ],
)
@pytest.mark.core
def test_chains(make):
    assert_close(train(make(), loss, jnp.zeros(4), 60)[0], BEST, 1e-4)


def test_weight_decay_before_the_preconditioner():
    x, _ = train(optax.chain(optax.add_decayed_weights(2.0), preconditioned()), loss, jnp.zeros(4), 60)
    assert_close(x, ridge_solution(A, B, 3.0), 1e-6)


@pytest.mark.parametrize("inner", [jaxqn.optimizer, preconditioned])
def test_masked_and_partition(inner):
    def both(params):
        return loss(params["value"]) + jnp.sum((params["grad"] - 2) ** 2)

    def own(params):
        return lambda masked: both(params | {"value": masked["value"]})

    params, labels = {"value": jnp.zeros(4), "grad": jnp.zeros(1)}, {"value": "qn", "grad": "sgd"}
    x, _ = train(optax.partition({"qn": inner(), "sgd": optax.sgd(0.25)}, labels), both, params, 50, value_fn=own)
    assert_close(x["value"], BEST, 1e-5)
    assert_close(x["grad"], [2.0])
    frozen = optax.masked(optax.set_to_zero(), {"value": False, "grad": True})
    x, _ = train(
        optax.chain(optax.masked(inner(), {"value": True, "grad": False}), frozen), both, params, 50, value_fn=own
    )
    assert_close(x["value"], BEST, 1e-5)
    assert x["grad"] == 0


@pytest.mark.parametrize("make", [jaxqn.optimizer, preconditioned])
@pytest.mark.parametrize("grad_too", [False, True])
def test_complex_gradients_are_conjugated_by_the_caller(make, grad_too):
    def fun(z):
        return jnp.abs(z[0] - 1 - 2j) ** 2 + 10 * jnp.abs(z[1] + 3j) ** 2

    assert_close(train(make(), fun, jnp.zeros(2, complex), 40, conjugate=grad_too)[0], [1 + 2j, -3j], 1e-6)


def test_narrow_parameters_and_a_wide_loss():
    params = {"a": jnp.zeros(2, "bfloat16"), "b": jnp.zeros((), "float32")}
    x, _ = train(
        jaxqn.optimizer(), lambda p: jnp.sum((p["a"].astype(float) - 1) ** 2) + 3 * (p["b"] - 2) ** 2, params, 9
    )
    assert x["a"].dtype == "bfloat16"
    assert x["a"].tolist() == [1, 1]
    assert abs(x["b"] - 2) < 1e-2


@pytest.mark.parametrize("make", [jaxqn.optimizer, jaxqn.scale_by_quasi_newton])
@pytest.mark.parametrize("method", ["auto", "lbfgs", "ms_lbfgs"])
def test_a_first_state_can_be_donated(make, method):
    state = make(method).init(jnp.ones(300))
    assert jax.jit(lambda state: state, donate_argnums=0)(state).count == 0


@pytest.mark.parametrize("decay", [2.0, 50.0])
def test_weight_decay_before_the_optimizer(decay):
    d = jnp.array([1.0, 2.0, 3.0])
    opt = optax.chain(optax.add_decayed_weights(decay), jaxqn.optimizer())
    x, state = train(opt, lambda w: jnp.sum((d * (w - 1)) ** 2), jnp.zeros(3), 30, reuse=True)
    assert_close(x, 2 * d**2 / (2 * d**2 + decay), 1e-7)
    assert_close(optax.tree.get(state, "grad"), 2 * d**2 * (x - 1))  # the loss's own


def test_masked_decay_and_another_added_term():
    def both(p):
        return loss(p["w"]) + (p["b"] - 2) ** 2

    pull = optax.stateless(lambda updates, p: updates | {"b": updates["b"] + (p["b"] + 4) / 2})
    opt = optax.chain(optax.add_decayed_weights(2.0, {"w": True, "b": False}), pull, jaxqn.optimizer())
    x, _ = train(opt, both, {"w": jnp.zeros(4), "b": jnp.zeros(())}, 60)
    assert_close(x["w"], ridge_solution(A, B, 3.0), 1e-5)
    assert_close(x["b"], 0.8, 1e-5)


def test_a_misspelled_keyword_is_warned_of():
    opt, x = jaxqn.optimizer(), jnp.zeros(())
    with pytest.warns(UserWarning, match="'targt'.*'target'"):
        jax.eval_shape(lambda: opt.update(x, opt.init(x), x, value_fn=lambda w, target=1.0: w * target, targt=5.0))


@pytest.mark.parametrize(("dtype", "value_dtype"), [("bfloat16", "bfloat16"), ("float32", None)])
@pytest.mark.core
def test_half_precision_with_the_value_from_the_state(dtype, value_dtype):
    opt = jaxqn.optimizer(value_dtype=value_dtype)
    x, _ = train(opt, lambda w: jnp.sum((w.astype(dtype) - 2) ** 2), jnp.zeros(3, "bfloat16"), 8, reuse=True)
    assert x.dtype == "bfloat16"
    assert x.tolist() == [2, 2, 2]


@pytest.mark.parametrize(("dtype", "method"), [("float64", "auto"), ("float32", "lbfgs")])
def test_a_box(dtype, method):
    seen, lower, upper = [], np.array([0.7, -1, -1, 0.3], dtype), np.array([9, 9, 0.1, 0.3], dtype)

    def fun(x):
        jax.debug.callback(seen.append, x)
        return loss(x).astype(dtype)

    opt, x = jaxqn.optimizer(method, lower=lower, upper=upper), jnp.array([5.3, -7, 0, 0.3], dtype)
    update, state = jax.jit(lambda x, state: opt.update(jax.grad(loss)(x), state, x, value_fn=fun)), opt.init(x)
    for _ in range(25):
        updates, state = update(x, state)
        x = optax.apply_updates(x, updates)
        seen.append(x)
    best = jaxqn.minimize(loss, np.zeros(4), lower=lower, upper=upper, gtol=1e-9).x
    assert np.all((lower <= np.array(seen)) & (np.array(seen) <= upper))
    assert_close(x, best, 1e-3)
    assert np.array_equal(x == lower, best == lower)
    assert np.any(x[:3] == lower[:3])
    with pytest.raises(ValueError, match="positive definite"):
        jaxqn.optimizer("psb", lower=0).init(x)
