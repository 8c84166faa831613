"""The command's store of compiled programs."""

import functools
import os
import pathlib
import pwd
import subprocess
import sys

import jax
import numpy as np
import platformdirs
import pytest

import jaxcrm as crm
from jaxcrm.backend.compiling import compiled
from jaxcrm.cli import cache, programs


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(platformdirs, "user_cache_path", lambda *_, **__: tmp_path / "jaxcrm")
    own = (
        jax.config.jax_compilation_cache_dir,
        jax.config.jax_persistent_cache_min_compile_time_secs,
    )
    cache._point_at(None, 1.0)
    run(wanted=False)  # so that its comparison is compiled already, and is no entry
    yield tmp_path / "jaxcrm"
    cache._point_at(*own)


def run(wanted=True, factor=2.0):
    """Compile and check one program, and say whether it came from the store."""
    events = []

    def listen(event, **_):
        events.append(event)

    jax.monitoring.register_event_listener(listen)
    try:
        with cache.kept_programs(wanted, cache.by_jax):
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
    monkeypatch.setattr(cache, "MOST_BYTES", 1.5 * entry.stat().st_size)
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


TRACED = []


@functools.partial(compiled, static=(2,))
def scaled(process, x, power):
    TRACED.append(x)
    return (process.mass * x) ** power + isinstance(process, crm.BetaProcess)


def run_by_signature(kind=crm.GammaProcess, x=3.0, power=2):
    """As a new process would. It says whether the program was traced."""
    TRACED.clear()
    jax.clear_caches()
    with cache.kept_programs(True, programs.by_signature):
        result = scaled(kind(2, 1), x, power)
    np.testing.assert_array_equal(result, (2 * x) ** power + (kind is crm.BetaProcess))
    assert result.dtype == jax.numpy.result_type(float)
    return bool(TRACED)


def test_a_program_is_found_by_its_types_and_not_its_numbers(folder):
    assert [run_by_signature(), run_by_signature(x=5.0)] == [True, False]
    for other in ({"kind": crm.BetaProcess}, {"x": np.ones(2)}, {"power": 3}):
        assert [run_by_signature(**other), run_by_signature(**other)] == [True, False]
    with jax.enable_x64(False):
        assert run_by_signature()


def test_a_program_of_other_source_or_libraries_is_not_used(folder, monkeypatch, tmp_path):
    monkeypatch.setattr(programs, "__file__", str(tmp_path / "cli" / "programs.py"))
    (tmp_path / "own.py").write_text("one")
    assert [run_by_signature(), run_by_signature()] == [True, False]
    (tmp_path / "own.py").write_text("two")
    assert run_by_signature()
    monkeypatch.setattr(np, "__version__", "99")
    assert run_by_signature()


@pytest.mark.parametrize("sealed", [False, True])
def test_a_program_that_cannot_be_loaded_is_compiled(folder, sealed):
    run_by_signature()
    (entry,) = folder.glob("*-cache")
    entry.write_bytes(entry.read_bytes()[:-9])
    if sealed:
        cache._seal(entry).write_bytes(cache._digest(entry))
    assert run_by_signature()


def test_a_write_that_is_cut_short_is_compiled_again_once(folder, monkeypatch):
    def half(path, data, write=pathlib.Path.write_bytes):
        if not path.name.endswith("-cache"):
            return write(path, data)
        write(path, data[: len(data) // 2])
        raise OSError("No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(pathlib.Path, "write_bytes", half)
        assert not run()
    assert [run(), run()] == [False, True]


def test_a_broken_entry_that_has_a_checksum_does_not_stay(folder):
    run()
    (entry,) = folder.glob("*-cache")
    entry.write_bytes(entry.read_bytes()[:-9])
    cache._seal(entry).write_bytes(cache._digest(entry))
    assert [run(), run(), run()] == [False, True, True]


def test_it_runs_with_no_home_folder(monkeypatch, tmp_path):
    def unknown(_):
        raise KeyError("uid not found")

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pwd, "getpwuid", unknown)
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    with pytest.raises(FileNotFoundError, match="no home folder"):
        cache._own_folder()
    assert not any(tmp_path.iterdir())


def test_it_writes_nothing_if_jax_is_told_not_to(folder):
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        with cache.kept_programs(True, programs.by_signature):
            compiled(lambda x: x + 1)(np.float64(1))
    finally:
        jax.config.update("jax_enable_compilation_cache", True)
    assert not folder.exists()


@pytest.mark.exhaustive
def test_one_line_lets_a_script_that_is_killed_compile_nothing_again(tmp_path):
    script = """
import os, jax, jaxcrm as crm
crm.use_cache()
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
fit = crm.mixtures.fit(jax.random.key(0), [1, 2, 9], None, crm.mixtures.Poisson(1, 1))
crm.bound(crm.GammaProcess(1, 1), crm.Poisson(), 5, fit.predict([3]))
print(*(f"/jax/compilation_cache/cache_{x}" in events for x in ("misses", "hits")), flush=True)
os._exit(0)
"""
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "HOME": str(tmp_path)}
    outputs = [
        subprocess.check_output([sys.executable, "-c", script], env=environment) for _ in "12"
    ]
    assert outputs[0].startswith(b"True") and outputs[1] == b"False True\n"
