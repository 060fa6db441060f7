import gc
import os
import shutil
import tempfile

import jax
import matplotlib
import pytest

import jaxsta as sta
from tests import paper

jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")


def pytest_configure(config):
    gc.set_threshold(100_000)  # JAX's caches make each full collection slow.

    os.environ.pop("JAXSTA_CACHE_DIR", None)  # It would keep programs between suites.

    # Compiling is most of the suite's time, so its workers and subprocesses share a cache.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp()
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.25")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.25)
    jax.config.update(
        "jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"]
    )


@pytest.fixture(scope="session")
def move():
    return paper.move()


@pytest.fixture(scope="session")
def seventh(move):
    return sta.shortcut(move, paper.DURATION, shape=sta.shapes.seventh)


_COMPILED = []


def _listen(event, duration, **details):
    if event.endswith("jaxpr_to_mlir_module_duration"):
        _COMPILED.append(details.get("fun_name"))


jax.monitoring.register_event_duration_secs_listener(_listen)


@pytest.fixture
def compilations():
    """A list that grows each time JAX lowers a function to compile it."""
    _COMPILED.clear()
    return _COMPILED
