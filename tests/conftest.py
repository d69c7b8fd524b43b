import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def data_dir():
    if not os.environ.get("LFRZOO_DATA"):
        pytest.skip("LFRZOO_DATA is not set")
    return Path(os.environ["LFRZOO_DATA"])
