import jax
import pytest

jax.config.update("jax_enable_x64", True)
# The tests' time is nearly all compiling. Those that depend on the optimizer switch it back on.
jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    yield
    jax.clear_caches()


@pytest.fixture
def optimized():
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)
