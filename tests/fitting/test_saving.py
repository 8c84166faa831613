"""`Fit.save` and `load`. `data/fit-1.zip` was saved in format 1, from `stored()`."""

import io
import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxcrm as crm
from jaxcrm import mixtures

from ..mixtures.test_sampler import Waiting
from ..support import KEY, judged, single_precision

FILE = Path(__file__).parents[1] / "data" / "fit-1.zip"
TABLE = pd.DataFrame(
    {
        "a": [0.1, 0.5, None, 9.2, 9.9, 9.5],
        "b": [1.0, 1.4, 1.2, 80, 95, 70],
        "c": [3.0, 2.5, 2.2, None, -4, -3],
        "kind $": ["x", "x", None, "é", "é", "é"],
        "visits": [0, 1, 0, 7, 9, None],
    }
)


def stored():
    process = crm.Hyperprior(crm.PitmanYor, concentration=dist.Gamma(2.0, 4.0), discount=0.1)
    families = {"visits": mixtures.Poisson(), "c": mixtures.DiagonalGaussian()}
    options = {"draws": 10, "warmup": 200, "chains": 2, "level": 16, "tolerance": 0.5}
    counts = [2, 1, 1, 1, 2, 1]
    return judged(
        mixtures.fit, KEY, TABLE, process, families, counts=counts, log_scale="b", **options
    )


@single_precision
def test_a_file_of_format_1_keeps_its_answers(bits):
    fit, expected = judged(mixtures.load, FILE), json.loads(FILE.with_suffix(".json").read_text())
    np.testing.assert_allclose(fit.log_density(TABLE), expected["log density"], atol=1e-4)
    assert fit.partition().tolist() == expected["partition"]
    assert fit.impute(TABLE)["kind $"][2] == "x" and isinstance(fit.describe(), pd.DataFrame)


@pytest.mark.slow
def test_a_float32_fit_with_a_hyperprior_goes_on_in_float64(tmp_path):
    fit = judged(mixtures.load, FILE)
    longer = judged(fit.resume, KEY, 30, progress=False)
    np.testing.assert_array_equal(longer.clusters[:, :10], fit.clusters)
    longer.save(tmp_path / "fit")
    for again in (judged(mixtures.load, tmp_path / "fit"), pickle.loads(pickle.dumps(longer))):
        assert jax.tree.structure(again._draws.problem) == jax.tree.structure(fit._draws.problem)
        more = (
            judged(own.resume, KEY, 5, progress=False).density(TABLE) for own in (again, longer)
        )
        np.testing.assert_array_equal(*more)


def test_it_names_no_class_and_needs_no_data_frame_library(tmp_path):
    fit = judged(mixtures.load, FILE)
    fit.save(tmp_path / "fit")
    (tmp_path / "pickle").write_bytes(pickle.dumps(fit))
    assert not any(x in (tmp_path / "fit").read_bytes() for x in (b"Normal", b"jaxcrm.", b"Pitman"))
    script = """
import pickle, sys
sys.modules.update(dict.fromkeys(["pandas", "polars", "pyarrow"]))
from jaxcrm import mixtures
for fit in (mixtures.load("fit"), pickle.load(open("pickle", "rb"))):
    print(*fit.describe()["size"])
"""
    command = [sys.executable, "-W", "ignore", "-c", script]
    assert subprocess.check_output(command, cwd=tmp_path, text=True) == "4 4\n" * 2


def rewritten(name, change, compression=zipfile.ZIP_STORED):
    with (
        zipfile.ZipFile(FILE) as old,
        zipfile.ZipFile(new := io.BytesIO(), "w", compression) as file,
    ):
        for entry in old.namelist():
            file.writestr(entry, (change if entry == name else bytes)(old.read(entry)))
    return new.getvalue()


def header(shape, kind="<f4"):
    layout = {"shape": shape, "fortran_order": False, "descr": kind}
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), layout)
    return file.getvalue() + bytes(64)


def flipped():
    whole, size = FILE.read_bytes(), zipfile.ZipFile(FILE).infolist()[2].header_offset - 9
    return whole[:size] + bytes([whole[size] ^ 1]) + whole[size + 1 :]


DAMAGED = {
    "cut off": (lambda: FILE.read_bytes()[:-100], "cut off"),
    "empty": (bytes, "cut off"),
    "a pickle": (lambda: pickle.dumps([1]), "another kind"),
    "a flipped bit": (flipped, "CRC"),
    "newer": (
        lambda: rewritten("metadata.json", lambda x: x.replace(b'"format": 1', b'"format": 4')),
        "format 4, from a newer jaxcrm",
    ),
    "huge": (lambda: rewritten("0.npy", lambda _: header((10**7, 10**7))), "claims an array"),
    "negative": (lambda: rewritten("0.npy", lambda _: header((-(10**5),) * 2)), "claims an array"),
    "objects": (lambda: rewritten("0.npy", lambda _: header((1,), "|O")), "claims an array"),
    "a bomb": (
        lambda: rewritten("0.npy", lambda _: bytes(10**7), zipfile.ZIP_DEFLATED),
        "claim more bytes",
    ),
}


@pytest.mark.parametrize("name", DAMAGED)
def test_a_bad_file_is_refused(name, tmp_path):
    (tmp_path / "fit").write_bytes(DAMAGED[name][0]())
    with pytest.raises(ValueError, match=DAMAGED[name][1]):
        judged(mixtures.load, tmp_path / "fit")


def test_a_file_is_written_whole_or_not_at_all(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError("No space left on device")

    fit = judged(mixtures.load, FILE)
    (path := tmp_path / "fit").write_text("older")
    with pytest.raises(FileNotFoundError, match="a folder that exists"):
        fit.save(tmp_path / "no" / "fit")
    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(OSError, match="No space"):
        fit.save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "older"


def test_a_mode_a_link_and_an_open_file(tmp_path):
    fit, target, link = judged(mixtures.load, FILE), tmp_path / "private", tmp_path / "link"
    target.touch(0o600)
    link.symlink_to(target)
    fit.save(link)
    assert link.is_symlink() and target.stat().st_mode & 0o777 == 0o600
    fit.save(file := io.BytesIO())
    for again in (judged(mixtures.load, target), judged(mixtures.load, file)):
        np.testing.assert_array_equal(again.clusters, fit.clusters)


@pytest.mark.slow
@single_precision
def test_columns_that_are_named_by_times(tmp_path, bits):
    frame = TABLE[["a", "b"]].dropna().set_axis(pd.date_range("2020", periods=2), axis=1)
    (fit := judged(mixtures.fit, KEY, frame, progress=False)).save(tmp_path / "fit")
    again = judged(mixtures.load, tmp_path / "fit").log_density(frame.iloc[:, ::-1])
    np.testing.assert_array_equal(again, fit.log_density(frame))


@pytest.mark.slow
@single_precision
def test_a_family_of_ones_own_is_described_and_not_saved(tmp_path, bits):
    y = {"wait": [0.1, 0.2, 0.1, 30, 40], "x": [1, None, 1.2, 5, 6]}
    fit = judged(mixtures.fit, KEY, y, None, {"wait": Waiting(2.0, 1.0)}, progress=False)
    rates = fit.describe()["wait parameter"]
    assert rates[0] > 1 > 0.1 > rates[1] and 0 < fit.impute(y)["x"][1] < 2
    with pytest.raises(TypeError, match="Waiting cannot draw"):
        fit.sample(KEY, 1)
    with pytest.raises(TypeError, match="Waiting.*pickle"):
        fit.save(tmp_path / "fit")
