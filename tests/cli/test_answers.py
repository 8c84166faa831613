"""From a file to an answer."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

from benchmarks.factors import score, simulate
from jaxcrm import demo, species
from jaxcrm.arguments.containers.frames import take_apart
from jaxcrm.cli import main
from jaxcrm.cli.advice import ADVICE, gathered_warnings
from jaxcrm.tables.messages import Cause, Finding
from jaxcrm.tables.schema import Schema

from ..support import single_precision


def run(*words):
    main([*map(str, words), "--no-cache"])


@pytest.mark.slow
@single_precision
def test_cluster(tmp_path, capsys, bits):
    rng, group = np.random.default_rng(0), np.arange(90) % 3 == 0
    table = pd.DataFrame(rng.normal(size=(90, 2)) + 9 * group[:, None], columns=["x", "y"]).round(3)
    table.insert(0, "name", [f"=row {i}" for i in range(90)])
    table.to_csv(path := tmp_path / "in.csv", sep=";", decimal=",", index=False)
    run("cluster", path, "--out", out := tmp_path / "out.csv", "--plot", tmp_path / "a.png")
    printed, rows = capsys.readouterr(), pd.read_csv(out, sep=";", decimal=",")
    assert printed.out.index("Not fitted: name") < printed.out.index("Found 2 clusters, of 60, 30")
    assert "sweeps" in printed.err and (tmp_path / "a.png").stat().st_size
    pd.testing.assert_frame_equal(rows.iloc[:, :3], table.assign(name="'" + table["name"]))
    assert rows["cluster"].tolist() == group.tolist() and rows["probability"].min() > 0.99


@pytest.mark.slow
@single_precision
def test_factors(tmp_path, capsys, bits):
    y, truth, _ = simulate(3, 60, 2000, 0.02, columns=24)
    table = pd.DataFrame(y).add_prefix("type ").rename(index="tumour {}".format)
    table.T.to_csv(path := tmp_path / "in.tsv.gz", sep="\t")
    pd.DataFrame(truth[:2], ["a", "b"], table.columns).T[::-1].to_csv(
        known := tmp_path / "known.csv"
    )
    out, plot = tmp_path / "out", tmp_path / "factors.svg"
    run("factors", path, "--transpose", "--known", known, "--out", out, "--plot", plot)
    printed = capsys.readouterr().out
    assert "Found 3 factors, with the cells fitted as counts" in printed
    assert f"type {np.argmax(np.sqrt(truth[2]) - np.sqrt(truth[:2]).max(0))}," in printed
    assert "nearest known" in printed and "share of its counts" in plot.read_text()
    found, usage, presence = (
        pd.read_csv(out / f"{name}.csv", index_col=0) for name in ("factors", "usage", "presence")
    )
    pd.testing.assert_frame_equal(usage > 0, presence > 0.5)
    assert {*found.index} == {"a", "b", "factor 1"} and score(found, truth) > 2.99
    assert list(usage.index) == list(table.index) and list(usage) == list(found.index)
    np.testing.assert_allclose(usage.sum(axis=1), y.sum(1), rtol=1e-5)


def test_the_command_words_its_own_advice():
    """A column's name is the user's text, however like the library's words it is."""
    with gathered_warnings() as texts:
        Schema.of(take_apart("y", {"of y known=": [1.5, 2, 3, -999, -999] * 3}), {}, None, 1)
    assert texts == [
        "The column 'of y known=' of the table has the value -999 in 6 rows, apart from all the "
        "others. If that stands for a gap, pass it to --gap."
    ]
    assert ADVICE.keys() == set(Cause)
    error = pickle.loads(pickle.dumps(ValueError(Finding(Cause.TEXT, "So.", "Do this."))))
    assert str(error) == "So. Do this." and error.args[0].cause == Cause.TEXT


def test_species(tmp_path, capsys):
    counts = np.asarray(demo.trees())
    table = pd.DataFrame({"north": counts, "south": counts // 3}).rename(index="tree {}".format)
    table.to_csv(path := tmp_path / "in.csv", index_label="species")
    run("species", path, "--size", 50_000, "--json")
    north, south = json.loads(capsys.readouterr().out)["assemblages"]
    survey = species.fit(counts)
    assert (north["observed"], south["observed"]) == (225, np.sum(counts >= 3))
    assert north["coverage"] == survey.coverage
    assert list(north["forecasts"][0].values()) == [
        50_000,
        survey.expected(5e4),
        *survey.interval(5e4),
    ]
    table.T.to_csv(path)
    with pytest.raises(SystemExit):
        run("species", path)
    assert "--species-in" in capsys.readouterr().err
    run("species", path, "--species-in", "columns")
    assert "north: 225 species in 21,457 individuals" in capsys.readouterr().out
    path.write_text("times,species\n1,149\n2,224\n3,224\n4,168\n5,101\n6,50\n7,33\n")
    run("species", path, "--histogram")
    assert "949 species" in capsys.readouterr().out
