"""One problem at a time: inputs, results, the state machine, and mistakes."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse

import jaxqn
from jaxqn import Status
from tests import oracles
from tests.helpers import assert_close, regression, ridge, ridge_solution, rosenbrock


@pytest.mark.core
def test_result_fields_and_history():
    result = jaxqn.minimize(rosenbrock, [-1.2, 1], history=True, maxiter=60)
    assert result.success
    assert result.message == Status.CONVERGED.message
    assert result.aux is None
    assert_close(result.x, [1, 1], 1e-5)
    history, steps = result.history, int(result.nit)
    assert history["fun"][0] == pytest.approx(24.2)
    assert history["fun"][steps] == result.fun
    assert history["nfev"][steps] == result.nfev
    assert np.all(np.isnan(history["fun"][steps + 1 :]))
    assert history["max_jac"][steps] == np.abs(result.jac).max()
    assert np.all(history["step"][1 : steps + 1] > 0)
    assert_close(result.hess_inv.todense(), np.linalg.inv(jax.hessian(rosenbrock)(result.x)), 0.2)
    assert_close(result.hess_inv @ np.array([1, 2]), result.hess_inv.todense() @ jnp.array([1.0, 2.0]))
    assert "Converged" in repr(result)
    assert len(repr(result).splitlines()) == 3


def test_pytrees_survive():
    x0 = {"value": jnp.zeros((2, 3)), "grad": 0.0, "empty": jnp.zeros(0), "none": None, "act": jnp.tanh, "name": "a"}

    def fun(x, kind):
        assert kind == "text"
        return jnp.sum((x["value"] - 1) ** 2) + (x["act"](x["grad"]) - 0.5) ** 2, {"twice": 2 * x["grad"]}

    result = jaxqn.minimize(fun, x0, ("text",), has_aux=True)
    assert result.x["act"] is jnp.tanh
    assert result.x["none"] is None
    assert result.x["empty"].shape == (0,)
    assert_close(result.x["grad"], np.arctanh(0.5), 1e-4)
    assert result.aux["twice"] == 2 * result.x["grad"]
    product = result.hess_inv @ result.x
    flat = jnp.concatenate([result.x["grad"][None], result.x["value"].ravel()])
    assert_close(product["grad"], (result.hess_inv @ flat)[0])


def test_complex_is_the_real_problem_in_twice_the_variables():
    def fun(z):
        return jnp.abs(z[0] - (1 + 2j)) ** 2 + 10 * jnp.abs(z[1] + 3j) ** 2

    for maxiter in (1, 100):
        result = jaxqn.minimize(fun, jnp.zeros(2, complex), maxiter=maxiter)
        np.testing.assert_allclose(result.jac, jax.grad(fun)(result.x), atol=1e-12)
    real = jaxqn.minimize(lambda x: fun(jax.lax.complex(x[:2], x[2:])), jnp.zeros(4))
    assert_close(result.x, [1 + 2j, -3j], 1e-5)
    assert result.nfev == real.nfev
    # Both parts of this gradient are within gtol, but its modulus is not.
    assert not jaxqn.minimize(fun, jnp.array([1.4 + 2.4j, -3j]), gtol=1.0, maxiter=0).success


@pytest.mark.parametrize(
    ("x0", "loss", "dtype"),
    [
        (np.zeros(2, "float32"), "float64", "float32"),
        (jnp.zeros(2, "bfloat16"), "bfloat16", "bfloat16"),
        (np.arange(2), "float32", "float64"),
        (0, "float64", "float64"),
    ],
)
def test_dtypes_are_kept_and_the_state_never_changes_type(x0, loss, dtype):
    solver = jaxqn.solver(lambda x: jnp.sum(jnp.cosh(x.astype(loss) - 2)))
    state = solver.init(x0)
    types = jax.tree.map(jax.typeof, state)
    while not state.done:
        state = solver.step(state)
        assert jax.tree.map(jax.typeof, state) == types
    result = solver.result(state)
    assert (result.x.dtype, result.jac.dtype, result.fun.dtype) == (dtype, dtype, loss)
    assert result.success
    assert np.allclose(np.asarray(result.x, float), 2, atol=1e-4)


def test_the_state_machine_takes_one_evaluation_a_step():
    solver, starts = jaxqn.solver(rosenbrock, method="lbfgs"), jnp.array([[-1.2, 1.0], [1.0, 1.0]])
    state, step = jax.jit(jax.vmap(solver.init))(starts), jax.jit(jax.vmap(solver.step))
    assert state.done.tolist() == [False, True]
    count = 1
    while not state.done.all():
        state, count = step(state), count + 1
    result = jax.vmap(solver.result)(state)
    assert result.nfev.tolist() == [count, 1] == solver.result(state).nfev.tolist()
    assert_close(result.x, np.ones((2, 2)), 1e-5)
    assert result.hess_inv.todense().shape == (2, 2, 2)
    jax.tree.map(np.testing.assert_array_equal, step(state), state)


@pytest.mark.core
def test_new_values_do_not_recompile_and_the_objective_appears_once(compilations):
    traces = []

    def fun(x, a):
        traces.append(a)
        return jnp.sum(jax.lax.erf(x - a) ** 2)

    def solve(i):
        options = {"gtol": 10.0**-i, "maxiter": 50 + i, "method": jaxqn.lbfgs(initial_scale=1.0 + i)}
        jaxqn.minimize(fun, jnp.zeros(2), (0.1 * i,), **options)
        jaxqn.minimize_batch(fun, jnp.zeros((3, 2)), (0.1 * i,), in_axes=(0, None), **options)

    solve(1)
    assert compilations()
    for i in range(2, 6):
        solve(i)
    assert len(traces) == 10
    assert not compilations()  # one trace a call
    assert str(jax.make_jaxpr(lambda a: jaxqn.minimize(fun, jnp.zeros(2), (a,)))(1.0)).count("= erf") == 1


def test_nfev_counts_every_evaluation():
    calls = []

    def fun(x, key):
        jax.debug.callback(calls.append, x)
        return rosenbrock(x + jax.random.normal(key, (2,)))

    assert jaxqn.minimize(fun, jnp.zeros(2), (jax.random.key(0),)).nfev == (jax.effects_barrier() or len(calls))
    calls.clear()
    keys = jax.random.split(jax.random.key(0), 3)
    batch = jax.jit(lambda: jaxqn.minimize_batch(fun, jnp.zeros(2), (keys,), in_axes=(None, 0), lanes=1))()
    assert batch.nfev.sum() == (jax.effects_barrier() or len(calls))


@pytest.mark.core
def test_closed_over_tracers_do_not_leak():
    with jax.check_tracer_leaks():
        shape = jax.eval_shape(lambda c: jaxqn.minimize(lambda x: (x - c) ** 2, 0.0).x, 1.0)
    assert shape.shape == ()


@pytest.mark.parametrize("method", [jaxqn.bfgs(), jaxqn.lbfgs(initial_scale=1.0)])
def test_fixed_steps_are_exact_even_uphill(method):
    A, b = regression()
    x, B = np.zeros(4), np.eye(4)
    for k in range(4):
        s = -0.7 * np.linalg.solve(B, jax.grad(ridge)(x, A, b, 1.0))
        y = np.asarray(A.T @ A @ s + s)
        x, B = x + s, oracles.bfgs(B * (y @ y / (s @ y) if k == 0 and method.initial_scale is None else 1), s, y)
        options = {"method": method, "line_search": jaxqn.fixed_step(0.7), "gtol": 0, "maxiter": k + 1}
        result = jaxqn.minimize(ridge, jnp.zeros(4), (A, b, 1.0), **options)
        assert_close(result.x, x)
        assert k > 0 or result.fun > ridge(jnp.zeros(4), A, b, 1.0)


def test_a_fixed_step_to_a_non_finite_point_ends_the_solve():
    result = jaxqn.minimize(lambda x: 100 * x - jnp.log(x), 0.5, line_search=jaxqn.fixed_step(1.0))
    assert (result.status, result.x, result.nfev) == (int(Status.DIVERGED), 0.5, 2)


def test_an_indefinite_model_recovers_except_under_a_fixed_step():
    method, x0 = jaxqn.psb(initial_scale=1.0), jnp.array([0.3])
    assert jaxqn.minimize(lambda x: jnp.cos(x[0]), x0, method=method, line_search=jaxqn.armijo()).fun < -0.999
    assert jaxqn.minimize(lambda x: jnp.cos(x[0]), x0, method=method, line_search=jaxqn.fixed_step(1.0)).fun > 0.999


def test_the_four_forms_give_the_same_iterates():
    args = (*regression(20, 8), 0.1)
    options = {"history": True, "gtol": 0, "maxiter": 8}
    results = [
        jaxqn.minimize(ridge, jnp.zeros(8), args, method=jaxqn.bfgs(form, initial_scale=0.5), **options)
        for form in ("inverse", "hessian", "cholesky", "conjugate")
    ]
    assert not results[-1].history["rescaled"].any()
    for result in results[1:]:
        assert_close(result.history["fun"], results[0].history["fun"])
        assert_close(result.hess_inv.todense(), results[0].hess_inv.todense(), 1e-7)


def test_the_limit_on_the_step_length():
    search = jaxqn.wolfe(max_step=2.0)
    result = jaxqn.minimize(lambda x: x @ x, jnp.array([60.0, 80.0]), line_search=search, gtol=0, maxiter=3)
    assert_close(result.x, [56.4, 75.2])


@pytest.mark.parametrize("method", ["bfgs", "lbfgs"])
def test_a_warm_start_keeps_the_curvature(method):
    A, b = regression(30, 8)
    A = A * jnp.logspace(0, 1.5, 8)[None, :]
    first = jaxqn.minimize(ridge, jnp.zeros(8), (A, b, 1.0), method=method)
    cold = jaxqn.minimize(ridge, first.x, (A, b, 2.0), method=method)
    warm = jaxqn.minimize(ridge, first.x, (A, b, 2.0), warm_start=first)
    assert warm.success
    assert warm.nfev < cold.nfev
    assert_close(warm.x, ridge_solution(A, b, 2.0), 1e-4)
    solver = jaxqn.solver(ridge, method=method)
    state = solver.init(first.x, A, b, 2.0, warm_start=first)
    assert_close(solver.result(state).hess_inv.todense(), first.hess_inv.todense())
    with pytest.raises(ValueError, match="different method"):
        jaxqn.minimize(ridge, first.x, (A, b, 2.0), method="sqn", warm_start=first)
    with pytest.raises(ValueError, match="shapes"):
        jaxqn.minimize(rosenbrock, jnp.zeros(3), warm_start=first)


def test_sparse_data_can_be_shared(lenient):
    A, b = regression()
    A, penalties = jnp.where(A > 0, A, 0), jnp.array([0.1, 1.0, 10.0])
    args = (sparse.BCOO.fromdense(A), b, penalties)
    result = jaxqn.minimize_batch(ridge, jnp.zeros(4), args, in_axes=(None, None, None, 0), gtol=1e-7)
    assert_close(result.x, [ridge_solution(A, b, penalty) for penalty in penalties], 1e-4)
    with pytest.raises(ValueError, match="sparse matrix must be shared"):
        jaxqn.minimize_batch(ridge, jnp.zeros(4), args, in_axes=(None, 0, None, 0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxqn.minimize(lambda x: x, jnp.zeros(2)), r"scalar, not an array of shape \(2,\)"),
        (lambda: jaxqn.minimize(lambda x: (x, x), 0.0), "has_aux=True"),
        (lambda: jaxqn.minimize(lambda x: x, 0.0, has_aux=True), "must return a pair"),
        (lambda: jaxqn.minimize(lambda z: z, 1j), "real float"),
        (lambda: jaxqn.minimize(lambda x: x["w"], {"w": 1.0, "steps": [3]}), r"\['steps'\]\[0\] is an integer"),
    ],
)
def test_a_wrong_objective_or_start_is_named(call, message):
    with pytest.raises(TypeError, match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxqn.minimize(jnp.sum, 0.0, method="newton"), "'newton' is not valid.*'lbfgs'"),
        (lambda: jaxqn.minimize(jnp.sum, 0.0, line_search="wolfe"), r"jaxqn.wolfe\(\)"),
        (lambda: jaxqn.minimize(jnp.sum, 0.0, gtol=-1), "gtol"),
        (lambda: jaxqn.minimize(jnp.sum, 0.0, maxiter=1.5), "maxiter"),
        (lambda: jaxqn.minimize(jnp.sum, 0.0, maxiter=10**9, history=True), "at most 10,000,000"),
        (lambda: jaxqn.minimize(jnp.sum, {}), "nothing to optimize"),
        (lambda: jaxqn.minimize(jnp.sum, jnp.zeros(10**6), method="bfgs"), "8,000.0 GB.*'lbfgs'"),
        (lambda: jaxqn.lbfgs(memory=0), "memory must be an integer of at least 1"),
        (lambda: jaxqn.bfgs(form="qr"), "'inverse', 'hessian', 'cholesky', 'conjugate'"),
        (lambda: jaxqn.bfgs(powell_mu=0.5), "only with safeguard"),
        (lambda: jaxqn.dfp(initial_scale=0), "initial_scale"),
        (lambda: jaxqn.ms_bfgs(eps_s=0.7), "eps_s"),
        (lambda: jaxqn.sqn(nominal=[0, 1]), "jax.vmap"),
        (lambda: jaxqn.almost_multisecant("dfp", inverse=True), "needs update='bfgs'"),
        (lambda: jaxqn.almost_multisecant(inverse=False, target="curvature"), "inverse BFGS"),
        (lambda: jaxqn.almost_multisecant("psb", limited_memory=True), "inverse BFGS"),
        (lambda: jaxqn.weighted_secant(weights=[1, 2]), "secants=5"),
        (lambda: jaxqn.weighted_secant(weights=-1), "at least 0"),
        (lambda: jaxqn.wolfe(0.5, 0.1), "c1 < c2"),
        (lambda: jaxqn.fixed_step(0), "above 0"),
    ],
)
def test_a_wrong_setting_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.core
def test_importing_changes_nothing():
    code = (
        "import jax, optax, sys; before = dict(jax.config.values); import jaxqn;"
        "assert before.items() <= jax.config.values.items() and 'pandas' not in sys.modules;"
        "jax.config.update('jax_num_cpu_devices', 5); assert jax.device_count('cpu') == 5"  # fails once a backend is up
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
