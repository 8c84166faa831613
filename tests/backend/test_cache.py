"""The folder of compiled programs, and the bound on those in memory."""

import contextlib
import os
import pathlib
import pwd
import subprocess
import sys

import jax
import numpy as np
import platformdirs
import pytest

from jaxcrm.backend import cache, compiling


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(platformdirs, "user_cache_path", lambda *_, **__: tmp_path / "jaxcrm")
    own = {"jax_compilation_cache_dir": jax.config.jax_compilation_cache_dir}
    cache.configure(dict.fromkeys(own))
    run(wanted=False)  # so that its comparison is compiled already, and is no entry
    yield tmp_path / "jaxcrm"
    cache.configure(own)


def run(wanted=True, factor=2.0):
    """Compile and check one program, and say whether it came from the store."""
    events = []

    def listen(event, **_):
        events.append(event)

    jax.monitoring.register_event_listener(listen)
    try:
        with cache.kept_programs() if wanted else contextlib.nullcontext():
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


@pytest.mark.parametrize("limit_from", ["the library", "JAX's option"])
def test_the_entry_that_has_gone_unused_the_longest_makes_room(folder, monkeypatch, limit_from):
    run()
    (entry,) = folder.glob("*-cache")
    limit = int(2.5 * entry.stat().st_size)
    if limit_from == "the library":
        monkeypatch.setattr(cache, "MOST_BYTES", limit)
    else:
        cache.configure({"jax_compilation_cache_max_size": limit})
    try:
        found = [run(factor=factor) for factor in (5.0, 2.0, 7.0, 2.0, 7.0, 5.0)]
    finally:
        cache.configure({"jax_compilation_cache_max_size": -1})
    assert found == [False, True, False, True, True, False]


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


def test_a_write_that_is_cut_short_is_compiled_again_once(folder, monkeypatch):
    def half(path, data, write=pathlib.Path.write_bytes):
        if not path.name.endswith("-cache"):
            return write(path, data)
        write(path, data[: len(data) // 2])
        raise OSError("No space left on device")

    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="No space left"):
        patch.setattr(pathlib.Path, "write_bytes", half)
        assert not run()
    assert [run(), run()] == [False, True]


def test_an_entry_of_an_earlier_release_is_replaced(folder):
    """It has no time of last use, without which JAX 0.10 would store nothing more."""
    run()
    for time in folder.glob("*-atime"):
        time.unlink()
    assert [run(factor=5.0), run(factor=5.0), run(), run()] == [False, True, False, True]


def test_a_loop_over_levels_keeps_a_bounded_number_of_programs(monkeypatch):
    monkeypatch.setattr(compiling, "MOST_PROGRAMS", 2)
    counted = compiling.compiled(lambda x, level: jax.numpy.cumsum(x * np.arange(level)), (1,))

    def live_after(levels):
        for level in levels:
            assert counted(1.0, level)[-1] == level * (level - 1) / 2
        return [program.hlo_modules()[0].name for program in client.live_executables()]

    client = jax.devices()[0].client
    before = live_after(range(2, 4)).count("jit__lambda")
    assert before >= 2 and live_after(range(4, 12)).count("jit__lambda") <= before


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
        run(factor=5.0)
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
