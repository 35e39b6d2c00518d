"""Every test runs with float64 available, strict promotion, and three virtual devices."""

import jax
import pytest
from hypothesis import settings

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
