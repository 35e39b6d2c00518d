"""Solves that the host drives: padding, cores, interruption, and JAX's debugging modes."""

import os
import subprocess
import sys
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

import jaxqn
from jaxqn.batch import cores, host, padding
from tests.helpers import ROOT, bowl, rosenbrock


def run(code, **environment):
    """Run in a process that is stopped if it hangs."""
    head = "import jax, jax.numpy as jnp, numpy as np, jaxqn\nfrom tests.helpers import rosenbrock\n"
    options = {"cwd": ROOT, "env": os.environ | environment, "timeout": 400, "stdout": subprocess.PIPE, "text": True}
    return subprocess.run([sys.executable, "-c", head + code], check=True, **options).stdout


def mean_of(x, data):
    return jnp.mean((x - data) ** 2)


@pytest.mark.parametrize("width", [3, 4001])
def test_nearby_sizes_share_a_program(width, compilations):
    for size in (33, 41, 59, 64):
        data = np.arange(size, dtype=float)[:, None] + np.zeros(width)
        result = jaxqn.minimize_batch(mean_of, -1.0, (data,), in_axes=(None, 0), gtol=1e-8)
        np.testing.assert_allclose(result.x, np.arange(size), atol=1e-5)
    assert compilations().count("jit(solve_batch)") == 1


@pytest.mark.quick
@pytest.mark.core
def test_large_rows_are_padded_without_a_copy():
    data = jnp.ones((59, 4001))
    rows = jax.device_put(padding.padded(data, 64))
    offsets = [part.unsafe_buffer_pointer() - data.unsafe_buffer_pointer() for part in rows[:2]]
    assert offsets == [0, int(rows.shift) * 4001 * 8]
    assert len(rows.rest) == 8


def test_padding_costs_no_evaluations():
    calls = []

    def fun(x, key):
        jax.debug.callback(calls.append, x)
        return bowl(x + jax.random.normal(key, (2,))), key

    keys = jax.random.split(jax.random.key(0), 5)
    result = jaxqn.minimize_batch(fun, np.zeros(2), (keys,), in_axes=(None, 0), lanes=1, has_aux=True)
    assert result.nfev.sum() == len(calls)
    assert (result.aux == keys).all()


@pytest.mark.parametrize("lanes", [1, 3])
def test_slices_change_nothing(lanes, monkeypatch):
    starts = np.random.default_rng(0).uniform(-2, 2, (13, 3))
    whole = jaxqn.minimize_batch(rosenbrock, starts, lanes=lanes), jaxqn.minimize(rosenbrock, starts[0])
    slices = host._Compiled.slices
    monkeypatch.setattr(host._Compiled, "slices", lambda *args, most=0, **rest: slices(*args, most=2, **rest))
    cut = jaxqn.minimize_batch(rosenbrock, starts, lanes=lanes), jaxqn.minimize(rosenbrock, starts[0])
    jax.tree.map(np.testing.assert_array_equal, whole, cut)


FACTORIZATIONS = """
import threading
jax.config.update("jax_enable_x64", True)
t = np.linspace(0, 10, 55)
ys = np.sin(t) + 0.1 * np.random.default_rng(0).normal(size=(20, 55))

def process(p, y):
    L = jnp.linalg.cholesky(jnp.exp(p[0] - (t[:, None] - t) ** 2 / jnp.exp(p[1])) + jnp.exp(p[2]) * jnp.eye(55))
    z = jax.scipy.linalg.solve_triangular(L, y, lower=True)
    return z @ z / 2 + jnp.log(jnp.diag(L)).sum()

def several(p, y):
    return jax.vmap(process)(p + 0.01 * jnp.arange(12.0)[:, None], jnp.tile(y, (12, 1))).mean()

def solve(fun, ys=ys, **options):
    result = jaxqn.minimize_batch(fun, np.zeros(3), (ys,), in_axes=(None, 0), gtol=1e-4, **options)
    solved.append(result.success.all())

solved = []
solve(process, lanes=16)
solve(process, lanes=7, devices=jax.devices())
threads = [threading.Thread(target=solve, args=(several, ys[:4]), kwargs={"lanes": 2}) for _ in range(2)]
[thread.start() for thread in threads], [thread.join() for thread in threads]
starts = np.random.default_rng(0).uniform(-2, 2, (64, 40))
solved.append(jaxqn.minimize_batch(rosenbrock, starts, method="bfgsH", gtol=0, maxiter=30).nit.min() == 30)
print(sum(map(bool, solved)))
"""


@pytest.mark.core
def test_factorizations_do_not_deadlock():
    assert run(FACTORIZATIONS, JAX_NUM_CPU_DEVICES="3") == "5\n"


def test_lapack_gets_one_thread_while_queues_run_and_then_its_own_again(monkeypatch):
    def threads():
        return {library["num_threads"] for library in threadpoolctl.threadpool_info() if library["user_api"] == "blas"}

    def fun(x):
        return jnp.sum(jnp.linalg.cholesky(jnp.diag(1 + x**2)))

    import scipy.linalg  # noqa: F401 (it loads the LAPACK that JAX calls)

    seen, together = [], host.together
    monkeypatch.setenv("JAXQN_CORES", "2")
    monkeypatch.setattr(host, "together", lambda jobs: seen.append(threads()) or together(jobs))
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threads()
        assert jaxqn.minimize_batch(fun, np.ones((4, 32))).success.all()
        assert threads() == before
        assert seen[0] <= {1}
    before, workers = (
        threads(),
        [threading.Thread(target=jaxqn.minimize_batch, args=(fun, np.ones((4, 32)))) for _ in "ab"],
    )
    monkeypatch.setattr(host, "together", lambda jobs: time.sleep(0.3) or together(jobs))
    [worker.start() for worker in workers], [worker.join() for worker in workers]
    assert threads() == before


AFTERWARDS = """
import multiprocessing, threading

def late():
    threading.main_thread().join()
    print(jaxqn.minimize_batch(rosenbrock, np.zeros((3, 2)), gtol=1e-3).success.all())

jaxqn.minimize_batch(rosenbrock, np.zeros((3, 2)), gtol=1e-3, progress=True)
multiprocessing.set_start_method("spawn")
print(threading.active_count())
threading.Thread(target=late).start()
"""


def test_a_batch_leaves_no_mark_on_the_process_and_can_outlive_the_script():
    assert run(AFTERWARDS, JAXQN_CORES="2") == "1\nTrue\n"


@pytest.mark.core
def test_a_print_in_the_objective_is_a_callback_like_any_other(capsys):
    def fun(x):
        jax.debug.print("evaluated")
        return bowl(x)

    result = jaxqn.minimize_batch(fun, np.zeros((3, 2)), gtol=1e-3)
    assert capsys.readouterr().out.count("evaluated") == result.nfev.sum()


ENDLESS = """
import os, signal, threading
signal.signal(signal.SIGINT, signal.default_int_handler)
options = {"line_search": jaxqn.fixed_step(1e-30), "gtol": 0}
for solve, x0 in ((jaxqn.minimize, np.zeros(3)), (jaxqn.minimize_batch, np.zeros((64, 3)))):
    solve(rosenbrock, x0, maxiter=1, **options)
    timer = threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT))
    timer.start()
    try:
        solve(rosenbrock, x0, maxiter=2**31 - 1, **options)
    except KeyboardInterrupt:
        timer.join()
        print(sum(not thread.daemon for thread in threading.enumerate()))
"""


def test_ctrl_c_ends_a_solve_and_its_threads():
    assert run(ENDLESS) == "1\n1\n"


def test_ctrl_c_while_waiting_for_a_worker_still_waits_for_its_end():
    script = """
import os, signal, threading, time
from jaxqn.batch.cores import together
signal.signal(signal.SIGINT, signal.default_int_handler)
ended = []
def slow(stop):
    time.sleep(0.1)
    os.kill(os.getpid(), signal.SIGINT)
    stop.wait()
    time.sleep(0.3)
    ended.append(True)
try:
    together([lambda stop: None, slow])
except KeyboardInterrupt:
    print(ended)
"""
    assert run(script) == "[True]\n"


HITS = """
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
jaxqn.minimize(rosenbrock, np.zeros(2), gtol=1e-3)
jaxqn.minimize_batch(rosenbrock, np.zeros((3, 2)), gtol=1e-3, progress=True)
print(sum(hits))
"""


def test_a_second_process_hits_the_persistent_cache(tmp_path):
    assert [run(HITS, JAX_COMPILATION_CACHE_DIR=str(tmp_path)) for _ in range(2)] == ["0\n", "2\n"]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"cpu.max": "200000 100000"}, 2),
        ({"cpu.max": "max 100000", "a/cpu.max": "250000 100000", "a/b/cpu.max": "max 100000"}, 3),
        ({"cpu/cpu.cfs_quota_us": "50000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 64),
    ],
)
def test_cores_follow_a_containers_quota(files, expected, tmp_path, monkeypatch):
    for name, text in (files | {"self": "0::/a/b\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cores, "_GROUPS", tmp_path)
    monkeypatch.setattr(cores, "_MEMBERSHIP", tmp_path / "self")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.delenv("JAXQN_CORES", raising=False)
    assert cores.cores() == expected
    monkeypatch.setenv("JAXQN_CORES", "5")
    assert cores.cores() == 5
    assert jaxqn.minimize_batch(bowl, np.zeros((7, 2))).success.all()
    monkeypatch.setenv("JAXQN_CORES", "all")
    with pytest.raises(ValueError, match="JAXQN_CORES"):
        cores.cores()


def test_debugging_modes():
    with jax.debug_nans(True):
        assert jaxqn.minimize(lambda x: 100 * x - jnp.log(x), 0.5, history=True).success
        assert jax.jit(lambda x: jaxqn.minimize(bowl, x, history=True))(np.zeros(2)).success
        with pytest.raises(FloatingPointError):
            jaxqn.minimize_batch(jnp.log, np.array([1.0, -1.0]), maxiter=1)
    starts = jnp.zeros((7, 2))
    start = starts[0]
    with jax.transfer_guard("disallow"):
        results = jaxqn.minimize(rosenbrock, start), jaxqn.minimize_batch(rosenbrock, starts, keep_hess_inv=True)
    assert all(result.success.all() for result in results)


@pytest.mark.parametrize("jit", [False, True])
def test_a_bar_belongs_to_its_call(jit, capsys):
    def check(c):
        if c < 0:
            raise RuntimeError("a bad problem")
        return c

    def solve(centres):
        fun = lambda x, c: (x - jax.pure_callback(check, c, c)) ** 2  # noqa: E731
        return jaxqn.minimize_batch(fun, 0.0, (centres,), in_axes=(None, 0), lanes=1, gtol=1e-8, progress=True).x

    solve = jax.jit(solve) if jit else solve
    with pytest.raises(Exception, match="a bad problem"):
        solve(np.where(np.arange(10) == 8, -1.0, 1.0)).block_until_ready()
    for _ in range(2):
        solve(np.ones(10)).block_until_ready()
        assert "10/10" in capsys.readouterr().err.split("\r")[-1]
