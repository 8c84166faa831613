import pathlib

import jax
import matplotlib
import pytest

matplotlib.use("Agg")


def pytest_addoption(parser):
    parser.addoption("--exhaustive", action="store_true", help="run every test")
    parser.addoption("--slow", action="store_true", help="run the slow tests alone")


def pytest_configure(config):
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


@pytest.fixture(autouse=True)
def bits(request):
    """Tests run in float64 unless they are parametrized over `bits`."""
    value = getattr(request, "param", 64)
    jax.config.update("jax_enable_x64", value == 64)
    return value


@pytest.fixture(autouse=True)
def release_compiled_code():
    """Each live kernel holds memory maps, and Linux aborts a process that needs over 65,530."""
    yield
    maps = pathlib.Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
