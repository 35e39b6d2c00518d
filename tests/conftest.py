"""Every test runs with float64 available, strict promotion, and three virtual devices."""

import atexit
import gc
import importlib.metadata
import logging
import os
import shutil
import tempfile

# Compiling is nearly all of the suite's time. Workers and subprocesses inherit both of these savings.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # else each of many subprocesses compiles the package again
os.environ["JAXQN_CACHE_DIR"] = ""  # never the user's own
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
if importlib.metadata.version("jaxlib").startswith("0.10."):  # the run on the newest JAX keeps XLA's defaults
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=0")

import jax
import pytest
from hypothesis import settings

from jaxqn.programs import cache, compilation

if "optimization_level=0" in os.environ.get("XLA_FLAGS", ""):  # the docs' examples still run at the usual level
    del compilation._CPU_OPTIONS["xla_backend_optimization_level"]
gc.freeze()
gc.set_threshold(50_000)  # tracing makes many objects that live long

jax.config.update("jax_num_cpu_devices", 3)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture
def float32():
    """JAX's default: no float64 at all."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def lenient():
    """JAX's default promotion rules, which other libraries need."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Each compiled kernel takes memory maps, and a process may have only so many."""
    yield
    jax.clear_caches()
    cache.clear()


@pytest.fixture
def compilations(caplog):
    """Return a function that lists what has been compiled since it was last called."""

    def since():
        names = [r.getMessage().split()[1] for r in caplog.records if r.getMessage().startswith("Compiling ")]
        caplog.clear()
        return names

    with caplog.at_level(logging.DEBUG, "jax._src.interpreters.pxla"):
        yield since
