import json
import re

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxcrm as crm
from jaxcrm import plotting
from jaxcrm.cli import main
from jaxcrm.demo import galaxies

from ..support import KEY, single_precision

PLAN = "plan gamma --mass 1 --rate 2 --discount 0.1 --likelihood poisson -n 1000 --tolerance 0.01"


@pytest.mark.slow
@single_precision
def test_demo(tmp_path, capsys, monkeypatch, bits):
    for name in ("CI", "PYTEST_XDIST_WORKER"):  # NumPyro hides its progress bar under these
        monkeypatch.delenv(name, raising=False)
    main(["demo", "--draws", "300", "--plot", str(tmp_path / "fit.png")])
    output = capsys.readouterr()
    level, error = re.search(r"Level (\d+), with an error of about (\S+)\.\n", output.out).groups()
    assert 13 <= int(level) <= 26 and 0 < float(error) <= 0.01 and "100%" in output.err
    r_hats = [float(x) for x in re.findall(r" (\d\.\d{3})$", output.out, re.MULTILINE)]
    assert len(r_hats) == 4 and max(r_hats) < 1.05
    assert plt.imread(tmp_path / "fit.png").std() > 0
    assert (len(galaxies()), galaxies()[77]) == (82, 26.96)


@pytest.mark.slow
def test_plan_as_a_table_a_plot_and_json(tmp_path, capsys):
    main(["plan", "stable", "--discount", "0.1", "-n", "5", "--plot", str(tmp_path / "plan.svg")])
    capsys.readouterr()
    main(PLAN.split())
    table = capsys.readouterr().out
    main([*PLAN.split(), "--json"])
    result = json.loads(capsys.readouterr().out)
    level = crm.choose_level(crm.GammaProcess(1, 2, 0.1), crm.Poisson(), 1000, 0.01)
    assert re.search(rf"InverseLevy +{level} ", table)
    assert (result["plans"][0]["representation"], result["plans"][0]["level"]) == (
        "InverseLevy",
        level,
    )
    assert set(result["excluded"]) == {"Bondesson", "DecoupledBondesson"}
    assert result["compensated"].keys() == result["plans"][0].keys()
    assert result["compensated"]["level"] < result["plans"][0]["level"]
    assert "expected cost" in (tmp_path / "plan.svg").read_text()


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("", "required"),
        ("plan gamma", "-n"),
        ("plan cauchy -n 5", "invalid choice"),
        ("plan gamma -n 5 --mass -1", "mass must be positive"),
        ("plan gamma -n 5 --mass lots", "--mass"),
        ("plan gamma -n 2.5", "-n must be a whole number"),
        ("plan beta -n 5 --rate 2", "Use --concentration"),
        ("plan stable -n 5", "discount must be in"),
        ("plan gamma -n 5 --likelihood bernoulli", "at most 1"),
        ("plan beta -n 5 --likelihood negative-binomial", "--failures"),
        ("plan gamma -n 5 --tolerance 5", "between 0 and 1"),
        ("demo --plot no/such/folder/fit.png", "folder that exists"),
        ("demo --plot fit.docx", ".png"),
    ],
)
def test_bad_flags_get_one_line(command, words, capsys):
    with pytest.raises(SystemExit) as stop:
        main(command.split())
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code == 2 and words in line


def test_a_device_that_runs_out_of_memory_gets_one_line(capsys, monkeypatch):
    monkeypatch.setattr("jaxcrm.cli.species.run", lambda _: jax.numpy.ones(2**50).sum().item())
    with pytest.raises(SystemExit):
        main(["species", "-", "--no-cache"])
    (line,) = capsys.readouterr().err.splitlines()
    assert "too little memory" in line


def test_version(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out == f"jaxcrm {crm.__version__}\n"


def test_plots_show_their_data():
    _, (left, right) = plt.subplots(1, 2)
    atoms = crm.sample(KEY, crm.Bondesson(crm.GammaProcess(3, 1)), 20, base=dist.Uniform())
    np.testing.assert_array_equal(
        plotting.plot_measure(atoms, ax=left).lines[0].get_data(), [atoms.locations, atoms.weights]
    )
    image = plotting.plot_traits([[0, 0, 2], [1, 0, 0]], ax=right).images[0].get_array()
    np.testing.assert_array_equal(image, [[2, 0], [0, 1]])
    plt.close()
