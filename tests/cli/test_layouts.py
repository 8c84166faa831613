"""Which columns of a matrix are data, and which way it lies."""

import itertools

import numpy as np
import pandas as pd
import pytest

from jaxcrm.cli import commands
from jaxcrm.cli.factors import read_inputs
from jaxcrm.cli.reading.assemblages import read_assemblages

RNG = np.random.default_rng(0)
COUNTS = pd.DataFrame(RNG.poisson(RNG.gamma(2, 30, (40, 1)), (40, 12))).add_prefix("S")
WORDS = ["ash", "box", "elm", "fig", "fir", "oak", "yew", "bay", "gum", "may", "nut", "tea"]
CHANNELS = pd.MultiIndex.from_tuples(itertools.product(["C>A", "C>T"], WORDS[:4]), names=["a", "b"])


@pytest.fixture
def read(tmp_path):
    def reader(command, table, *flags, known=None):
        table.to_csv(path := tmp_path / "in.csv", index=any(table.index.names))
        if known is not None:
            known.to_csv(tmp_path / "known.csv")
            flags = *flags, "--known", str(tmp_path / "known.csv")
        options = commands._parser().parse_args([command, str(path), *flags])
        return read_inputs(options) if command == "factors" else read_assemblages(options)[1]

    return reader


ANNOTATIONS = {
    "Length": RNG.integers(2000, 9000, 40),
    "Geneid": RNG.permutation(9000)[:40],
    "year": RNG.integers(2019, 2022, 40),
    "altitude": RNG.integers(200, 205, 40),
}


@pytest.mark.parametrize("numbered", [True, False])
@pytest.mark.parametrize("place", [0, 12])
@pytest.mark.parametrize("name", ANNOTATIONS)
def test_numbers_that_describe_the_rows_are_not_fitted_as_counts(name, place, numbered, read):
    table = COUNTS.copy() if numbered else COUNTS.set_axis(WORDS, axis=1)
    table.insert(place, name, ANNOTATIONS[name])
    for command in ("factors", "species"):
        with pytest.raises(ValueError, match=f"--drop {name} .* --names {name} .* --keep {name} "):
            read(command, table)
    np.testing.assert_array_equal(read("factors", table, "--drop", name)[0].cells.toarray(), COUNTS)
    assert read("factors", table, "--names", name)[0].rows == list(map(str, table[name]))
    assert read("factors", table, "--keep", name)[0].names == list(table)


def test_the_columns_of_feature_counts_are_named_at_once(read):
    starts = [f"{100 + i};{900 + i}" if i % 3 else str(100 + i) for i in range(40)]
    front = {
        "Geneid": [f"g{i}" for i in range(40)],
        "Start": starts,
        "End": RNG.integers(50, size=40),
    }
    table = pd.DataFrame(front | {"Strand": "+", "Length": ANNOTATIONS["Length"]}).join(COUNTS)
    with pytest.raises(ValueError, match="--drop End Length "):
        read("factors", table)
    samples = read("factors", table, "--transpose", "--drop", "End", "Length")[0]
    assert (samples.rows, samples.names) == (list(COUNTS), front["Geneid"])


@pytest.mark.parametrize("seed", range(20))
def test_ordinary_counts_need_no_flag(seed, read):
    """The columns differ in size, and may be sorted by it."""
    rng = np.random.default_rng(seed)
    sizes, width = rng.lognormal(rng.uniform(0, 6), 1, 12), rng.integers(2, 13)
    means = rng.gamma(1, size=(30, 12)) * (np.sort(sizes)[::-1] if seed % 2 else sizes)
    table = pd.DataFrame(rng.poisson(means), columns=WORDS if seed % 3 else COUNTS.columns)
    assert read("factors", table.iloc[:, :width])[0].names == list(table)[:width]


def test_a_catalogue_is_matched_by_all_its_labels(read):
    y, known = COUNTS[:8].set_axis(CHANNELS), pd.DataFrame(RNG.random((8, 3)), CHANNELS, [*"xyz"])
    samples, found = read("factors", y, "--transpose", known=known.sample(frac=1, random_state=0))
    assert samples.names[:2] == ["C>A:ash", "C>A:box"] and found.rows == [*"xyz"]
    np.testing.assert_allclose(found.cells.toarray(), known.T)
    with pytest.raises(ValueError, match="Pass --transpose"):
        read("factors", y, known=known)
    with pytest.raises(ValueError, match="4 values named 'C>A'"):
        read("factors", y.droplevel(1), "--transpose", known=known.droplevel(1))
    with pytest.raises(ValueError, match=r"as in 'C>A:ash', and .* as in 'ash\[C>A\]'"):
        read("factors", y, "--transpose", known=known.set_axis([f"{b}[{a}]" for a, b in CHANNELS]))
    with pytest.raises(ValueError, match="pass --unlisted-zero"):
        read("factors", y[2:], "--transpose", known=known)
    samples, found = read("factors", y[2:], "--transpose", "--unlisted-zero", known=known)
    np.testing.assert_allclose((samples.cells @ found.cells.T).toarray(), y[2:].T @ known[2:])


@pytest.mark.parametrize("first", [["tree"], []])
def test_individuals_with_a_size_are_not_species(first, read):
    trees = {"tree": [f"T{i}" for i in range(40)], "species": WORDS[:5] * 8, "dbh": COUNTS["S0"]}
    table = pd.DataFrame(trees)[[*first, "species", "dbh"]]
    with pytest.raises(ValueError, match="pass --columns species"):
        read("species", table)
    assert len(read("species", table, "--columns", "species")["species"]["counts"]) == 5


def test_species_may_have_a_family(read):
    table = pd.DataFrame({"species": WORDS, "family": ["a", "b"] * 6, "n": COUNTS["S0"][:12]})
    assert len(read("species", table)["n"]["counts"]) == 12


def test_presence_in_more_plots_than_species(read):
    table = (COUNTS > 60).astype(int).set_axis(WORDS, axis=1)
    with pytest.raises(ValueError, match="--species-in columns"):
        read("species", table)
    assert read("species", table, "--species-in", "columns")["all"]["units"] == 40
    named = table.rename(index="plot {}".format).rename_axis("name")
    assert read("species", named)["all"]["units"] == 40
