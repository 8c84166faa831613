"""The command's store of compiled programs."""

import os

import jax
import numpy as np
import platformdirs
import pytest

from jaxcrm import _cache


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(platformdirs, "user_cache_path", lambda *_, **__: tmp_path / "jaxcrm")
    own = (
        jax.config.jax_compilation_cache_dir,
        jax.config.jax_persistent_cache_min_compile_time_secs,
    )
    _cache._point_at(None, 1.0)
    yield tmp_path / "jaxcrm"
    _cache._point_at(*own)


def run(wanted=True, factor=2.0):
    """Compile and check one program, and say whether it came from the store."""
    events = []

    def listen(event, **_):
        events.append(event)

    jax.monitoring.register_event_listener(listen)
    try:
        with _cache.kept_programs(wanted):
            assert jax.jit(lambda x: factor * x)(np.float64(3)) == 3 * factor
    finally:
        jax.monitoring.unregister_event_listener(listen)
    assert jax.config.jax_compilation_cache_dir is None
    return "/jax/compilation_cache/cache_hits" in events


def test_a_second_run_compiles_nothing(folder):
    assert not run(wanted=False) and not folder.exists()
    assert [run(), run(), run(wanted=False)] == [False, True, False]
    assert folder.stat().st_mode & 0o077 == 0


@pytest.mark.parametrize("damage", ["cut short", "another program"])
def test_a_damaged_entry_is_replaced(folder, damage):
    run()
    (entry,) = folder.glob("*-cache")
    run(factor=5.0)
    (other,) = set(folder.glob("*-cache")) - {entry}
    entry.write_bytes(entry.read_bytes()[:-9] if damage == "cut short" else other.read_bytes())
    assert [run(), run()] == [False, True]


def test_the_oldest_entries_make_room(folder, monkeypatch):
    run()
    (entry,) = folder.glob("*-cache")
    os.utime(entry, (0, 0))
    monkeypatch.setattr(_cache, "MOST_BYTES", 1.5 * entry.stat().st_size)
    assert [run(factor=5.0), run(factor=5.0)] == [False, True]
    assert not entry.exists() and len(list(folder.iterdir())) == 2


@pytest.mark.parametrize("problem", ["open to others", "a file"])
def test_an_unfit_folder_is_left_alone(folder, problem, capsys):
    if problem == "a file":
        folder.touch()
    else:
        folder.mkdir()
        folder.chmod(0o777)
    assert [run(), run()] == [False, False]
    assert "without a cache" in capsys.readouterr().err
    assert folder.is_file() or not any(folder.iterdir())
