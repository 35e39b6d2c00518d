"""Programs that are kept on disk: never a wrong one, none of the user's arrays, and no fault but lost time."""

import concurrent.futures
import errno
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.compilation_cache import compilation_cache

import jaxqn
from jaxqn.programs import cache, compilation, disk, folder
from tests.helpers import ROOT, rosenbrock

pytestmark = pytest.mark.core
posix = pytest.mark.skipif(not hasattr(os, "geteuid"), reason="it needs owners and modes")
X = np.arange(3.0)


@pytest.fixture
def home(tmp_path, monkeypatch):
    """A folder of our own, with JAX's cache off."""
    monkeypatch.setenv("JAXQN_CACHE_DIR", str(tmp_path / "kept"))
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    compilation_cache.reset_cache()
    cache.clear()
    yield tmp_path / "kept"
    jax.config.update("jax_compilation_cache_dir", before)
    compilation_cache.reset_cache()


@pytest.fixture
def builds(monkeypatch):
    made = []
    build = compilation._build
    monkeypatch.setattr(compilation, "_build", lambda *args: made.append(1) or build(*args))
    return made


def run(function=lambda a, b: 2 * a, args=(X, -X), **options):
    where = disk.Destination(jax.devices()[0], committed=False)
    program = compilation.compiled(lambda _: lambda _, *a: function(*a), (None, *args), True, kept_for=where, **options)
    return np.asarray(program(None, *args)).tolist()


def test_tests_and_benchmarks_leave_the_users_folder_alone():
    assert os.environ["JAXQN_CACHE_DIR"] == ""
    env = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    code = "import bench.common, jaxqn.programs.folder as f; bench.common.setup(); assert f.location() is None"
    subprocess.run([sys.executable, "-c", code], env=env, cwd=ROOT, check=True, capture_output=True)


SCRIPT = """
import jax, numpy as np, jaxqn
from tests.helpers import rosenbrock
before, events = dict(jax.config.values), []
jax.monitoring.register_event_duration_secs_listener(lambda event, _, **about: events.append(event + str(about)))
result = jaxqn.minimize_batch(rosenbrock, np.zeros((3, 2)), gtol=1e-3)
assert jax.config.values == before
print(any("backend_compile" in event and "solve" in event for event in events), np.asarray(result.x).tobytes().hex())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it moves the cache folder by XDG_CACHE_HOME")
def test_by_default_a_second_process_compiles_no_solver(tmp_path):
    env = {name: value for name, value in os.environ.items() if "CACHE" not in name} | {"XDG_CACHE_HOME": str(tmp_path)}
    options = {"env": env, "cwd": ROOT, "check": True, "capture_output": True, "text": True}
    first, second = (subprocess.run([sys.executable, "-c", SCRIPT], **options) for _ in range(2))
    assert first.stdout.startswith("True")
    assert second.stdout == first.stdout.replace("True", "False")
    assert second.stderr == ""
    kept = tmp_path / "jaxqn" / "compiled"
    assert [path.stat().st_mode & 0o777 for path in (kept, *kept.iterdir())] == [0o700, 0o600]


def test_only_the_same_program_is_found(home, builds, monkeypatch):
    assert run() == run() == [0, 2, 4]
    assert len(builds) == 1
    assert run(lambda a, b: 2 * b) == [0, -2, -4]  # without its unused argument, it has the same text
    assert run(lambda a, b: 3 * a) == [0, 3, 6]
    run(hoists=False)
    with jax.default_matmul_precision("highest"):
        run()
    assert len(builds) == 5
    for owner, name, value in [(disk, "_processor", lambda: ["another"]), (disk.jaxlib, "__version__", "0.1")]:
        monkeypatch.setattr(owner, name, value)
        run()
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    run()
    assert len(builds) == len(list(home.iterdir())) == 8


@pytest.mark.parametrize("harm", ["cut", "flipped", "empty", "another's", "unloadable", "folder", "pipe", "writable"])
@posix
def test_a_bad_file_costs_only_time(home, builds, harm):
    run(lambda a, b: 3 * a)
    (other,) = home.iterdir()
    run()
    (path,) = set(home.iterdir()) - {other}
    content = path.read_bytes()
    changed = {"cut": content[:-9], "flipped": content[:-9] + b"?" + content[-8:], "empty": b""}
    path.write_bytes((changed | {"another's": other.read_bytes()}).get(harm, content))
    if harm == "unloadable":
        folder.write(home, path.stem, b"no program")
    elif harm == "writable":
        path.chmod(0o666)
    elif harm in ("folder", "pipe"):
        path.unlink()
        (os.mkdir if harm == "folder" else os.mkfifo)(path)
    assert run() == run() == [0, 2, 4]
    assert len(builds) == (4 if harm == "folder" else 3)


@posix
def test_a_folder_that_is_not_the_users_alone_is_not_read(home, builds, monkeypatch):
    run()
    home.chmod(0o770)
    run()
    home.chmod(0o700)
    monkeypatch.setattr(os, "geteuid", lambda: home.stat().st_uid + 1)
    run()
    assert len(builds) == 3


@pytest.mark.parametrize(("name", "code"), [("os.replace", errno.ENOSPC), ("tempfile.mkstemp", errno.EROFS)])
def test_a_full_or_read_only_folder_is_still_read(home, builds, monkeypatch, name, code):
    def fail(*_, **__):
        raise OSError(code, os.strerror(code))

    run()
    monkeypatch.setattr(name, fail)
    monkeypatch.setattr(os, "utime", fail)
    assert run(lambda a, b: 3 * a) == [0, 3, 6]
    assert run() == [0, 2, 4]
    assert (len(builds), len(list(home.iterdir()))) == (2, 1)


@pytest.mark.parametrize("how", ["empty", "a file", "jax_enable_compilation_cache", "jax_compilation_cache_dir"])
def test_it_is_off(home, monkeypatch, tmp_path, how):
    if how.startswith("jax"):
        jax.config.update(how, "dir" in how and str(tmp_path / "jax"))
    else:
        monkeypatch.setenv("JAXQN_CACHE_DIR", "" if how == "empty" else __file__)
    try:
        assert run() == [0, 2, 4]
    finally:
        jax.config.update("jax_enable_compilation_cache", True)
    assert not list(tmp_path.rglob("*.program"))


def test_the_least_recently_used_go_first_and_other_files_stay(tmp_path, monkeypatch):
    monkeypatch.setattr(folder, "LIMIT", 3500)
    (tmp_path / "notes.txt").write_bytes(bytes(5000))
    for age, key in enumerate("abc"):
        folder.write(tmp_path, key, bytes(1000))
        os.utime(tmp_path / f"{key}.program", (age, age))
    folder.read(tmp_path, "a")
    folder.write(tmp_path, "d", bytes(1000))
    assert sorted(path.stem for path in tmp_path.iterdir()) == ["a", "c", "d", "notes"]


def test_many_writers_share_a_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(folder, "LIMIT", 250_000)

    def use(turn):
        key = str(turn % 4)
        folder.write(tmp_path, key, key.encode() * 100_000)
        return folder.read(tmp_path, key) in (None, key.encode() * 100_000)

    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        assert all(pool.map(use, range(200)))


SECRET = np.array([0.123456789, 0.987654321])


def test_no_array_of_the_users_is_stored(home):
    def solve(target):
        cache.clear()
        return jaxqn.minimize(lambda x: rosenbrock(x - target), np.zeros(2), gtol=1e-8).x - 1

    np.testing.assert_allclose(solve(SECRET), SECRET, rtol=1e-5)
    np.testing.assert_allclose(solve(2 * SECRET), 2 * SECRET, rtol=1e-5)
    (path,) = home.iterdir()
    assert SECRET[:1].tobytes() not in path.read_bytes()


def with_a_callback(x):
    return jnp.sum(x**2), 2 * jax.pure_callback(np.asarray, x, x)


def with_an_array_built_in(x):
    shifted = lax.fori_loop(0, 1, lambda _, x: jax.jit(lambda x: x - SECRET)(x), x)
    return jnp.sum(shifted**2), 2 * shifted


@pytest.mark.parametrize("objective", [with_a_callback, with_an_array_built_in])
def test_some_programs_are_not_kept(home, objective):
    assert jaxqn.minimize(objective, np.ones(2), jac=True, gtol=1e-6).success
    assert not list(home.glob("*"))


def test_a_helper_is_known_by_its_content_however_often_it_was_traced(home, builds):
    def helper(factor):
        def scaled(v):
            return jax.jit(lambda u: factor * u)(v) + 1

        return jax.jit(scaled)

    def program(first, second):
        return run(lambda a, b: first(a) * second(b))

    one = helper(2)
    assert program(one, one) == program(helper(2), helper(2)) == [1, -3, -15]
    assert len(builds) == 1
    assert program(helper(2), helper(3)) == [1, -6, -25]
    assert program(helper(3), helper(2)) == [1, -4, -21]
    assert len(builds) == 3


def test_a_large_constant_is_part_of_the_key(home, builds):
    """The newer JAX passes it as an argument, and leaves it out of the text."""
    table = np.arange(1000.0)
    for scale in (1, 2, 1, 2):
        assert run(lambda a, b, scale=scale: (scale * table) @ jnp.resize(a, 1000) + b)[0] == scale * 499167
    assert len(builds) == 2


def test_error_bars_that_follow_the_solve_are_kept(home):
    result = jaxqn.minimize(lambda x: 2 * x @ x, np.ones(40), gtol=1e-8, errors=True)
    np.testing.assert_allclose(result.stderr, 0.5)
    assert len(list(home.iterdir())) == 2
