"""The one reader, on tables that are easily misread. No test here fits anything."""

import collections
import contextlib
import datetime
import io
import re
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray

from benchmarks.tables import FOLDER
from jaxcrm.mixtures.data import read_data
from jaxcrm.reporting.progress import Progress

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(2, 30))
DAYS = [datetime.date(2020, 1, 1) + datetime.timedelta(int(k)) for k in RNG.integers(99, size=30)]
Swapped = collections.namedtuple("Swapped", "b a")


def read(y, counts=None):
    return read_data(y, None, counts, None)[1]


def csv(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


SWAPPED = {
    "record batch": lambda: pa.record_batch({"b": B, "a": A}),
    "named tuples": lambda: list(map(Swapped, B, A)),
    "series": lambda: [row for _, row in pd.DataFrame({"b": B, "a": A}).iterrows()],
    "dicts": lambda: [{"b": b, "a": a} for a, b in zip(A, B, strict=True)],
    "records": lambda: np.rec.fromarrays([B, A], names="b,a"),
    "list of records": lambda: list(np.rec.fromarrays([B, A], names="b,a")),
    "lazy frame": lambda: pl.LazyFrame({"b": B, "a": A}),
    "xarray": lambda: xarray.DataArray(np.c_[B, A], {"column": ["b", "a"]}, ("row", "column")),
}


@pytest.mark.parametrize("kind", SWAPPED)
def test_whatever_has_names_is_matched_by_them(kind):
    rows = read({"a": A, "b": B}).schema.read("x", SWAPPED[kind]())
    np.testing.assert_array_equal(rows.table.values, np.c_[A, B])


def test_an_unknown_object_that_has_names_is_refused():
    class Sheet:
        columns = ("b", "a")

        def __array__(self, *_, **__):
            return np.c_[B, A]

    with pytest.raises(ValueError, match="Sheet is no kind of table"):
        read(Sheet())


def test_series_are_paired_by_their_index():
    given = {"a": pd.Series(A), "b": pd.Series(B).sort_values()[1:]}
    np.testing.assert_array_equal(read(given).table.values, pd.DataFrame(given))


def test_declared_categories_stay_categories():
    codes = pd.Series(np.arange(30) % 3, dtype="category")
    twins = pd.concat([pd.Series(A), pd.Series(B), codes], axis=1, keys=["a", "a", "c"])
    for y in ({"a": A, "c": codes}, {"a": A, "c": codes.array}, twins):
        assert read(y).families[-1] == "Multinomial"


def ratings():
    rng = np.random.default_rng(0)
    means = rng.uniform(1.5, 4.5, (3, 15))[np.arange(400) % 3]
    return np.clip(np.round(means + 0.7 * rng.normal(size=means.shape)), 1, 5)


def with_code(y, code, columns=slice(None)):
    y[:, columns] = np.where(RNG.random(y[:, columns].shape) < 0.05, code, y[:, columns])
    return y


LINES = "".join(f"{a:.3f},{b:.3f}\n" for a, b in zip(A, B, strict=True))
HEIGHTS = "height\n" + "".join(f"{170 + 8 * a:.1f}\n" for a in A).replace(".", ",")
DOUBTFUL = [
    (with_code(ratings(), 0), "If 0 stands for a gap"),
    (with_code(RNG.normal(size=(200, 3)), -999, 1), "column 1 of y has the value -999"),
    (csv("sep=,\na,b,c\n" + LINES.replace("\n", ",x\n"), skiprows=[1]), "skiprows=1"),
    (csv("Survey, 2024\n" + LINES.replace("\n", ",1.5\n")), "index of y seems to hold data"),
    (csv(HEIGHTS), "decimal=','"),
    (csv(LINES), "header=None"),
    ({"a": A, "answer": list("yYnNy") * 6}, r"separate categories \['N', 'n'\]"),
    ({"a": A, "price": ["USD 700", "USD 20"] * 15}, "'price' of y is fitted as categories"),
    ({"a": A, "wait": ["5 minutes", "12 minutes"] * 15}, "Convert any numbers"),
]


@pytest.mark.parametrize(("y", "message"), DOUBTFUL, ids=[message for _, message in DOUBTFUL])
def test_a_sign_of_misreading_gets_a_warning(y, message):
    with warnings.catch_warnings(record=True, action="always") as seen:
        read(y)
    assert any(re.search(message, str(warning.message)) for warning in seen)


def test_clean_tables_get_no_warning():
    shuffled = pd.DataFrame({"a": A, "b": B}).sample(frac=1, random_state=0)
    for y in (ratings(), ratings() - 1, shuffled, csv(HEIGHTS, sep=";", decimal=",")):
        assert len(read(y).table.values) == len(y)
    for path in FOLDER.glob("*.csv"):
        assert len(read(frame := pd.read_csv(path)).table.values) == len(frame)


def test_a_blank_among_numbers_is_named():
    with pytest.raises(ValueError, match="'b' of y holds numbers as text, because a gap is"):
        read(csv("a,b\n1,2.5\n2, \n3,4"))


def test_a_long_wait_for_counts_is_announced():
    with pytest.warns(UserWarning, match="counts total 300,000.*minutes or more"):
        read(A, counts=np.full(30, 10_000))


TOKYO = pd.Series(pd.date_range("2020-01-01 09:00", periods=4, tz="Asia/Tokyo"))
KEPT = {
    "zone": TOKYO,
    "Int64": pd.Series([2**53 + 1, 2**53 + 3, 2**53 + 101, 2**53 + 7], dtype="Int64"),
    "decimals": pd.Series([Decimal(f"{k}.12345678901234567890123") for k in (1, 2, 3, 7)]),
    "intervals": pd.cut(pd.Series([1, 5, 9, 1]), 3),
    "float32": pd.Series([0.1, 0.2, 0.3, 0.7], dtype="float32"),
    "dates": pd.Series(DAYS[:4]),
    "date32": pd.Series(DAYS[:4], dtype="date32[pyarrow]"),
}


def warns_of_dates():
    return pytest.warns(UserWarning, match="holds dates or times")


@pytest.mark.parametrize("kind", KEPT)
def test_filling_leaves_known_cells_and_types_alone(kind):
    frame = pd.DataFrame({"a": A[:4], "b": KEPT[kind].mask(np.arange(4) == 1)})
    with warns_of_dates() if kind in ("zone", "dates", "date32") else contextlib.nullcontext():
        schema = read(frame).schema
    rows = schema.read("x", frame)
    filled = schema.fill(rows, rows.table.values[[0, 0, 2, 3]])
    pd.testing.assert_frame_equal(filled.drop(1), frame.drop(1), check_exact=True)
    assert filled.notna().all(axis=None)


def test_drawn_times_keep_their_zone():
    with warns_of_dates():
        data = read(pd.DataFrame({"a": A[:4], "b": TOKYO}))
    pd.testing.assert_series_equal(data.schema.write(data.table.values)["b"], TOKYO.rename("b"))


def test_rarer_forms_are_read_as_their_plain_ones():
    hidden, gappy = np.arange(30) == 4, np.where(np.arange(30) == 4, np.nan, A)
    days, whole = np.array(DAYS, "M8[D]"), RNG.integers(99, size=30)
    words = np.array(["x", "y", "z"] * 10)
    records = np.ma.array(np.rec.fromarrays([A, B], names="a,b"), mask=[(x, 0) for x in hidden])
    pairs = [
        (records, np.c_[gappy, B]),
        (list(np.ma.array(A, mask=hidden)), gappy),
        (list(np.ma.array(np.c_[A, B], mask=np.c_[hidden, 0 * hidden])), np.c_[gappy, B]),
        (np.ma.array(words, mask=hidden), np.where(hidden, None, words)),
        (pl.Series(whole, dtype=pl.Int128), whole),
    ]
    for rare, plain in pairs:
        np.testing.assert_array_equal(read(rare).table.values, read(plain).table.values)
    with warns_of_dates():
        np.testing.assert_array_equal(read(DAYS).table.values, read(days).table.values)


def test_a_file_gets_a_few_plain_lines_of_progress(capsys):
    with Progress(True, 1000, "sweep") as progress:
        for done in range(1, 1001):
            progress.update(done, 1000)
    text = capsys.readouterr().err
    assert "\r" not in text and 2 <= text.count("\n") <= 5 and "100% of 1,000 sweeps" in text
