"""The optimizer among optax's other links, each beside `optax.lbfgs()`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxqn

pytestmark = pytest.mark.usefixtures("lenient", "float32")

T = np.linspace(-2, 2, 40, dtype="float32")
FROZEN = {"a": True, "b": False}


def coupled(p):
    return jnp.sum((p["a"] + p["b"] - 3) ** 2 + p["b"] ** 2 + (p["a"] - 3) ** 2)


def network(p):
    hidden = jnp.tanh(T[:, None] * p["a"][0] + p["a"][1])
    return jnp.mean((hidden @ p["b"] - np.sin(2 * T)) ** 2)


RNG = np.random.default_rng(0)
STARTS = {
    coupled: {"a": np.zeros(1, "float32"), "b": np.zeros(1, "float32")},
    network: {"a": RNG.normal(size=(2, 6)).astype("float32"), "b": RNG.normal(size=6).astype("float32") / 3},
}


def train(opt, loss, from_state, after=lambda p: p, steps=60):
    value_and_grad = optax.value_and_grad_from_state(loss)

    def step(carry, _):
        params, state = carry
        value, grad = value_and_grad(params, state=state) if from_state else jax.value_and_grad(loss)(params)
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return (after(optax.apply_updates(params, updates)), state), None

    start = after(STARTS[loss])
    return jax.lax.scan(step, (start, opt.init(start)), length=steps)[0]


LINKS = {
    "freeze before": lambda opt: (optax.chain(optax.freeze(FROZEN), opt), None),
    "freeze after": lambda opt: (optax.chain(opt, optax.freeze(FROZEN)), None),
    "decay and freeze": lambda opt: (optax.chain(optax.add_decayed_weights(1e-4), optax.freeze(FROZEN), opt), None),
    "clip before": lambda opt: (optax.chain(optax.clip(0.1), opt), None),
    "clip after": lambda opt: (optax.chain(opt, optax.clip_by_global_norm(0.2)), None),
    "scale before": lambda opt: (optax.chain(optax.scale(0.1), opt), None),
    "scale after": lambda opt: (optax.chain(opt, optax.scale(0.5)), None),
    "clamp": lambda opt: (opt, lambda p: jax.tree.map(lambda v: jnp.clip(v, -0.6, 0.9), p)),
    "ball": lambda opt: (opt, lambda p: optax.projections.projection_l2_ball(p, 2.0)),
}


@pytest.mark.parametrize(("loss", "from_state"), [(coupled, True), (network, False), (network, True)])
@pytest.mark.parametrize("link", LINKS)
def test_it_ends_no_higher_than_optaxs(link, loss, from_state):
    ends = []
    for inner in (jaxqn.optimizer(), optax.lbfgs()):
        opt, after = LINKS[link](inner)
        ends.append(train(opt, loss, from_state, after or (lambda p: p))[0])
    ours, theirs = (np.nan_to_num(loss(end), nan=np.inf) for end in ends)
    assert ours <= 1.05 * theirs + 1e-3
    if "freeze" in link:
        assert np.array_equal(ends[0]["a"], STARTS[loss]["a"])


@pytest.mark.parametrize("from_state", [False, True])
@pytest.mark.parametrize("link", ["freeze before", "freeze after"])
def test_the_free_parameters_reach_their_minimum(link, from_state):
    params, _ = train(LINKS[link](jaxqn.optimizer("lbfgs"))[0], coupled, from_state)
    assert params["a"] == 0
    assert params["b"] == pytest.approx(1.5, abs=1e-3)


def test_an_update_costs_one_evaluation_where_nothing_interferes():
    _, state = train(jaxqn.optimizer(), coupled, from_state=True, steps=3)
    assert optax.tree.get(state, "num_linesearch_steps") == 1


def test_xla_makes_no_evaluation_that_is_not_counted():
    calls = []

    @jax.custom_jvp
    def noted(x):
        return jax.pure_callback(lambda x: calls.append(1) or x, x, x)

    noted.defjvp(lambda primals, tangents: (noted(*primals), *tangents))
    opt = jaxqn.optimizer()

    @jax.jit
    def step(x, state):
        told = {"value": jnp.sum(jnp.cosh(x)), "grad": jnp.sinh(x)}
        return opt.update(told["grad"], state, x, **told, value_fn=lambda x: jnp.sum(jnp.cosh(noted(x))))

    _, state = jax.block_until_ready(step(jnp.ones(3), opt.init(jnp.ones(3))))
    assert len(calls) == state.num_linesearch_steps


@pytest.mark.parametrize(("first", "second"), [(1.0, 2.0), (2.0, 1.0)])
def test_a_loss_that_changes_under_a_value_from_the_state(first, second):
    def loss(w, c):
        return jnp.sum(jnp.array([1, 10]) * (w - c) ** 2) + jnp.sum(w**4)

    def step(carry, c):
        w, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(w, c, state=state)
        updates, state = opt.update(grad, state, w, value=value, grad=grad, value_fn=loss, c=c)
        return (w + updates, state), state.num_linesearch_steps

    opt = jaxqn.optimizer()
    centres = jnp.repeat(jnp.array([first, second]), 30)
    (w, state), evaluations = jax.lax.scan(step, (jnp.zeros(2), opt.init(jnp.zeros(2))), centres)
    assert loss(w, second) == pytest.approx(jaxqn.minimize(loss, np.zeros(2), (second,)).fun.item(), rel=1e-5)
    assert state.value == pytest.approx(loss(w, second).item(), rel=1e-5)
    assert evaluations[30:40].max() < 20


@pytest.mark.parametrize(("rows", "features", "parts"), [(64, 8, 2), (20, 2, 2), (160, 8, 4)])
def test_accumulated_gradients_lead_to_the_minimum_of_the_whole(rows, features, parts):
    """One part's curvature is under half of the whole's in some directions, so full steps would diverge."""
    opt = optax.MultiSteps(jaxqn.optimizer(), parts)

    def loss(w, A, y):
        return jnp.mean((A @ w - y) ** 2)

    def fit(A, y):
        def step(carry, part):
            w, state = carry
            batch = {"A": A.reshape(parts, -1, features)[part], "y": y.reshape(parts, -1)[part]}
            value, grad = jax.value_and_grad(loss)(w, **batch)
            updates, state = opt.update(grad, state, w, value=value, grad=grad, value_fn=loss, **batch)
            return (w + updates, state), loss(w, A, y)

        w = jnp.zeros(features)
        return jax.lax.scan(step, (w, opt.init(w)), jnp.arange(100 * parts) % parts)[1]

    rng = np.random.default_rng(0)
    A = rng.normal(size=(10, rows, features))
    y = A @ rng.normal(size=features) + 0.3 * rng.normal(size=(10, rows))
    least = [np.linalg.lstsq(*data)[1] / rows for data in zip(A, y, strict=True)]
    losses = jax.vmap(fit)(np.float32(A), np.float32(y))
    assert np.all(losses[:, -20:] < 1.02 * np.array(least))


def test_an_added_term_that_is_no_decay_is_followed_when_it_moves():
    stiffness = np.float32([1, 3, 10, 30])
    anchors = np.float32([[1, -2, 3, -1], [-3, 1, -2, 4]])
    opt = jaxqn.optimizer()

    def loss(w):
        return jnp.sum(stiffness * w**2) / 2

    def step(carry, anchor):
        w, state = carry
        value, grad = jax.value_and_grad(loss)(w)
        updates, state = opt.update(grad + 3 * (w - anchor), state, w, value=value, grad=grad, value_fn=loss)
        return (w + updates, state), w

    _, way = jax.lax.scan(step, (jnp.zeros(4), opt.init(jnp.zeros(4))), np.repeat(anchors, 80, axis=0))
    np.testing.assert_allclose(way[79::80], 3 * anchors / (stiffness + 3), atol=1e-2)
