import gc
import json
import os
import pathlib
import subprocess
import sys

import jax
import matplotlib
import pytest

matplotlib.use("Agg")


def pytest_addoption(parser):
    parser.addoption("--exhaustive", action="store_true", help="run every test")
    parser.addoption("--slow", action="store_true", help="run the slow tests alone")


def compile_as_the_library_does():
    """Give the tests' own `jit` calls the options of eager calls, unless XLA_FLAGS is set. That
    saves the long runs a third of their time."""
    if "XLA_FLAGS" not in os.environ:
        # XLA reads its flags once, so another process asks which ones this version knows.
        ask = "from jaxcrm.backend.effort import *; print(json.dumps(options_for(USUAL) or {}))"
        options = json.loads(subprocess.check_output([sys.executable, "-c", f"import json; {ask}"]))
        os.environ["XLA_FLAGS"] = " ".join(f"--{k}={v}".lower() for k, v in options.items())


def pytest_configure(config):
    if config.getoption("--slow") or config.getoption("--exhaustive"):
        compile_as_the_library_does()
    gc.set_threshold(100_000)  # tracing makes many objects that last
    jax.config.update("jax_traceback_in_locations_limit", 0)  # lowering notes no source lines
    # Compiling is most of the run time, and many files compile the same functions.
    jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("compiled")))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--exhaustive"):
        items[:] = [
            item
            for item in items
            if not item.get_closest_marker("exhaustive")
            and bool(item.get_closest_marker("slow")) == config.getoption("--slow")
        ]


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(autouse=True)
def bits(request):
    """A quick test runs in float32, as users do, and a long one in float64, unless it is marked
    `float64` or parametrized over `bits`."""
    marks = {mark.name for mark in request.node.iter_markers()}
    value = getattr(request, "param", 64 if marks & {"float64", "slow", "exhaustive"} else 32)
    jax.config.update("jax_enable_x64", value == 64)
    return value


@pytest.fixture(autouse=True)
def release_compiled_code():
    """Each live kernel holds memory maps, and Linux aborts a process that needs over 65,530."""
    yield
    maps = pathlib.Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
