"""Compiling takes time in proportion to a program's equations, so their counts may not grow unnoticed.

Lower a limit when a count falls. Raise one only with a measurement of the first call.
"""

import jax
import jax.numpy as jnp
import optax
import pytest

import jaxqn
from jaxqn.programs.jaxprs import equations
from jaxqn.solve.options import Options
from jaxqn.solve.problems import pose_minimization
from jaxqn.xla.target import inside_kernel, targeting

pytestmark = [
    pytest.mark.quick,
    pytest.mark.skipif(jax.__version_info__[:2] != (0, 10), reason="the counts are those of jax 0.10"),
]


def loss(x):
    return jnp.sum(jnp.cosh(x))


def count(function, *args):
    with targeting(cpu=True):
        return sum(1 for _ in equations(jax.make_jaxpr(function)(*args).jaxpr))


def posed(n, shared):
    options = Options(gtol=None, maxiter=1000, maxfev=None, has_aux=False, history=False, lower=None, upper=None)
    _, machine, _, _, problem, *_ = pose_minimization(loss, jnp.ones(n), (), options, warm_start=None)
    if shared:
        problem = problem._replace(shared=jax.eval_shape(machine.measure, problem, 1))
    return machine, problem, jax.eval_shape(machine.blank, problem)


@pytest.mark.parametrize(
    ("n", "shared", "in_a_pass", "in_a_review"),
    [(16, False, 657, 1419), (2000, False, 709, 1623), (16, True, 751, 1931), (2000, True, 822, 1629)],
)
def test_the_default_pass_and_review(n, shared, in_a_pass, in_a_review):
    machine, problem, state = posed(n, shared)
    with inside_kernel():
        passing = count(
            lambda state, problem: machine.absorb(state, problem, machine.evaluate(state, problem)), state, problem
        )
        reviewing = count(machine.review, state, problem)
    assert passing <= in_a_pass
    assert reviewing <= in_a_review


@pytest.mark.parametrize(("n", "most"), [(16, 735), (2000, 759)])
def test_the_brief_review(n, most):
    machine, problem, state = posed(n, shared=True)
    with inside_kernel():
        assert count(machine.briefer(problem).review, state, problem) <= most


def test_the_default_optax_step():
    optimizer = jaxqn.optimizer()

    def step(x, state):
        value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        return optimizer.update(grad, state, x, value=value, grad=grad, value_fn=loss)

    x = jnp.ones(2000)
    assert count(step, x, optimizer.init(x)) <= 919
