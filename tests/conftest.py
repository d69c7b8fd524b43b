import gc
import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

# Most of the tests' time is compilation, so they ask XLA for less. With XLA_FLAGS set, even to
# nothing, they compile as a user's program does.
FLAG = "--xla_cpu_use_fusion_emitters=false"
QUICK = jax.__version_info__[:2] == (0, 10) and os.environ.setdefault("XLA_FLAGS", FLAG) == FLAG
UNOPTIMISED = {"analysis", "control", "io", "models", "report", "training", "test_flax.py"}
gc.set_threshold(50_000)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Ahead of the fixtures that tests share, so that those compile alike in any order."""
    folder = item.path.relative_to(Path(__file__).parent).parts[0]
    jax.config.update("jax_disable_most_optimizations", QUICK and folder in UNOPTIMISED)


def pytest_runtest_teardown():
    gc.freeze()  # Or each collection walks through all that JAX has cached so far.


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def data_dir():
    if not os.environ.get("LFRZOO_DATA"):
        pytest.skip("LFRZOO_DATA is not set")
    return Path(os.environ["LFRZOO_DATA"])
