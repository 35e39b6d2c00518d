"""Several devices and several processes."""

import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxqn
from tests.helpers import assert_close, regression, ridge, ridge_solution

A, B = regression(12, 6)


def mesh_of(kind):
    return jax.make_mesh((3,), ("data",), axis_types=(kind,))


def split(array, mesh):
    return jax.device_put(array, NamedSharding(mesh, PartitionSpec("data")))


def path(penalties, b=B, gtol=1e-8, **options):
    args, axes = (A, b, penalties), (None, None, None, 0)
    return jaxqn.minimize_batch(ridge, jnp.zeros(6), args, in_axes=axes, gtol=gtol, **options)


def solutions(penalties):
    return np.array([ridge_solution(A, B, penalty) for penalty in np.asarray(penalties)])


@pytest.mark.parametrize("size", [0, 2, 11])
def test_results_equal_one_devices_in_input_order(size, capsys):
    penalties = jnp.logspace(-2, 2, size)
    one, many = path(penalties, gtol=1e-5), path(penalties, gtol=1e-5, devices=jax.devices(), lanes=2, progress=True)
    np.testing.assert_allclose(many.x, one.x, atol=1e-12)
    assert np.array_equal(many.nfev, one.nfev)
    jax.effects_barrier()
    assert size == 0 or f"{size}/{size}" in capsys.readouterr().err


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
class TestMesh:
    def test_a_sharded_batch_needs_no_communication(self, kind):
        mesh = mesh_of(kind)
        penalties = split(jnp.logspace(-2, 2, 12), mesh)
        assert_close(path(penalties, devices=mesh).x, solutions(penalties), 1e-4)
        compiled = jax.jit(lambda p: path(p, devices=mesh, gtol=None).x).lower(penalties).compile()
        assert_close(compiled(penalties), solutions(penalties), 1e-4)
        collectives = ["all-reduce", "collective-permute", "all-to-all"]
        # With explicit axes the results are gathered, after the loop.
        assert not any(op in compiled.as_text() for op in collectives + ["all-gather"] * (kind == AxisType.Auto))

    @pytest.mark.core
    def test_one_problem_with_sharded_data(self, kind):
        mesh = mesh_of(kind)
        with jax.set_mesh(mesh):
            result = jaxqn.minimize(ridge, jnp.zeros(6), (split(A, mesh), split(B, mesh), 1.0))
        assert result.success
        assert_close(result.x, ridge_solution(A, B, 1.0), 1e-5)

    @pytest.mark.parametrize("searching", [True, False])
    def test_sharded_parameters(self, kind, searching, lenient):
        mesh = mesh_of(kind)
        opt = jaxqn.optimizer("lbfgs") if searching else optax.chain(jaxqn.scale_by_quasi_newton(), optax.scale(-0.5))

        def loss(params):
            return jnp.sum(jnp.cosh(params["w"] - 1)) + (params["b"] - 2) ** 2

        @jax.jit
        def step(params, state):
            updates, state = opt.update(jax.grad(loss)(params), state, params, value_fn=loss)
            return optax.apply_updates(params, updates), state

        with jax.set_mesh(mesh):
            params = {"w": split(jnp.arange(12.0).reshape(6, 2) / 5, mesh), "b": jnp.zeros(())}
            state = opt.init(params)
            for _ in range(40):
                params, state = jax.block_until_ready(step(params, state))
        assert_close(params["w"], np.ones((6, 2)), 1e-6)
        assert not params["w"].sharding.is_fully_replicated


def test_derivatives_and_vmap_around_devices():
    penalties, targets = jnp.logspace(-1, 1, 4), jnp.stack([B, -B])
    found = jax.vmap(jax.grad(lambda b: path(penalties, b, devices=jax.devices(), gtol=1e-10).x[3, 0] ** 2))(targets)
    assert_close(found, jax.vmap(jax.grad(lambda b: ridge_solution(A, b, 10.0)[0] ** 2))(targets), 1e-7)


@pytest.mark.core
def test_inside_a_users_shard_map():
    penalties, spec = jnp.logspace(-1, 1, 6), PartitionSpec("data")
    solve = jax.shard_map(
        lambda p: path(p).x, mesh=mesh_of(AxisType.Auto), in_specs=spec, out_specs=spec, check_vma=False
    )
    assert_close(jax.jit(solve)(penalties), solutions(penalties), 1e-4)


WORKER = """
import sys
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
address = f"127.0.0.1:{sys.argv[1]}"
jax.distributed.initialize(
    address, 2, int(sys.argv[2]), cluster_detection_method="deactivate", coordinator_bind_address=address
)
import jaxqn
centres = np.arange(7.0)
fun = lambda x, c: jax.numpy.cosh(x - c)
many = jaxqn.minimize_batch(fun, 0.0, (centres,), in_axes=(None, 0), gtol=1e-5, devices=jax.devices())
one = jaxqn.minimize_batch(fun, 0.0, (centres,), in_axes=(None, 0), gtol=1e-5)
assert jax.device_count() == 4 and np.array_equal(many.nfev, one.nfev) and np.allclose(many.x, one.x, atol=1e-6)
print(np.asarray(many.x).round(3).tolist())
jax.distributed.shutdown()
"""


@pytest.mark.core
def test_two_processes_on_loopback():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    env = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    env |= {"JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", WORKER, str(port)]
    workers = [subprocess.Popen([*command, str(i)], env=env, stdout=subprocess.PIPE, text=True) for i in range(2)]
    try:
        outputs = [worker.communicate(timeout=240)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert all("[0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0]" in output for output in outputs)


@pytest.mark.parametrize("kind", [AxisType.Auto, pytest.param(AxisType.Explicit, marks=pytest.mark.core)])
def test_inside_set_mesh_and_under_vmap_of_a_sharded_batch(kind):
    mesh = mesh_of(kind)
    penalties = split(jnp.logspace(-1, 1, 6), mesh)
    with jax.set_mesh(mesh):
        results = [path(penalties, devices=devices).x for devices in (mesh, jax.devices())]
        results.append(jax.vmap(lambda p: jaxqn.minimize(ridge, jnp.zeros(6), (A, B, p), gtol=1e-8).x)(penalties))
    for x in results:
        assert_close(x, solutions(penalties), 1e-4)


def test_collectives_are_refused_with_the_way_that_works():
    def together(x, centre):
        return jax.lax.pmean(jax.value_and_grad(lambda x: (x - centre) ** 2)(x), "i")

    with pytest.raises(ValueError, match="jac=True"):
        jax.pmap(lambda c: jaxqn.minimize(lambda x: jax.lax.pmean((x - c) ** 2, "i"), 0.0).x, "i")(jnp.arange(3.0))
    found = jax.pmap(lambda c: jaxqn.minimize(together, 0.0, (c,), jac=True).x, "i")(jnp.arange(3.0))
    assert_close(found, np.ones(3))
