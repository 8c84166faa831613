"""What users stored with a release still opens, and still gives the same answers."""

import functools
import gzip
import io
import json
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import Predictive

import jaxcrm as crm
from jaxcrm.mixtures.sampler.problem import problem_of

from . import released_factors
from .partitions import LINE
from .released_tables import answers_of
from .support import KEY, cases, judged, slow

DATA = Path(__file__).parent / "data"
# The answers were stored in float64, and must not move.
pytestmark = pytest.mark.float64


class Unpickler(pickle.Unpickler):
    """The stored pickles name these tests' own family by the module that it then had."""

    def find_class(self, module, name):
        moved = {"tests.test_mixtures": "tests.mixtures.test_sampler"}
        return super().find_class(moved.get(module, module), name)


def from_releases(first):
    """The folder of the first release that stored such objects, and that of each later one."""
    return [pytest.param(DATA, id=first), slow(DATA / "0.4", id="0.4")]


def opened(path):
    with gzip.open(path) as file:
        return Unpickler(file).load()


@pytest.fixture(params=from_releases("0.1"))
def stored(request):
    return pickle.loads((request.param / "released.pickle").read_bytes())


@pytest.mark.parametrize("index", cases(range(8), [1, 2, 5]))
def test_representations_keep_their_bounds(stored, index):
    own, bound = stored["representations"][index]
    assert crm.bound(own, crm.Poisson(), 5, 10) == pytest.approx(bound, rel=1e-9)


def test_distributions_keep_their_densities_and_coordinates(stored):
    for law, value, density in stored["laws"]:
        assert law.log_prob(value) == pytest.approx(density, rel=1e-7)
        assert jax.jit(lambda law, x: law.log_prob(x))(law, value) == pytest.approx(density)
    for (law, value, _), transform in zip(stored["laws"], stored["transforms"], strict=False):
        assert transform.codomain.eq(law.support)
        np.testing.assert_array_equal(transform.inv(value), dist.biject_to(law.support).inv(value))


def test_results_open(stored):
    assert stored["atoms"].normalize().weights.sum() == pytest.approx(1)
    assert "InverseLevy" in repr(stored["comparison"]) and stored["estimate"].stderr > 0
    assert crm.choose_level(stored["hyperprior"], crm.Poisson(), 100, 0.01) == 26


@pytest.mark.slow
def test_numpyro_fits_go_on(stored):
    guide, params, prior, median = stored["svi"]
    jax.tree.map(np.testing.assert_allclose, guide.median(params), median)
    shares = Predictive(guide.model, guide=guide, params=params, num_samples=3)(KEY, prior)
    np.testing.assert_allclose(np.exp(shares["log_w"]).sum(-1), 1)
    mcmc = stored["mcmc"]
    mcmc.post_warmup_state = mcmc.last_state
    mcmc.run(KEY, stored["laws"][0][0])
    assert np.all(np.diff(mcmc.get_samples()["log_w"]) <= 0)


@pytest.fixture(params=from_releases("0.2"))
def fits(request):
    """See `released_fits.py`."""
    return opened(request.param / "fits.pickle.gz")


FITS = ["line", "plane", "diagonal", "counts", "words", "categories", "custom"]


@pytest.mark.parametrize("name", FITS)
def test_fits_and_states_keep_their_answers(fits, name):
    (fit, given, density), (state, shown) = fits["fits"][name], fits["states"][name]
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).density(given[0]), density, 1e-9)
    now = state.parameters, state.log_weights
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=1e-9), now, shown)


@pytest.mark.parametrize("name", FITS)
def test_stored_components_keep_their_fixed_defaults(name):
    fit, given, _ = opened(DATA / "fits.pickle.gz")["fits"][name]
    problem = problem_of(*given, None)[0]
    assert not problem.family.shared_fields()
    np.testing.assert_allclose(problem.log_predictive, fit._draws.problem.log_predictive, 1e-9)


@pytest.mark.parametrize("name", cases(FITS, [], ["plane"]))
def test_fits_and_states_go_on(fits, name):
    (fit, (y, *_), density), state = fits["fits"][name], fits["states"][name][0]
    assert fit.predict(y).shape == fit.partition().shape == (6,)
    longer = judged(fit.resume, KEY, 30, progress=False)
    np.testing.assert_allclose(longer.density(y)[:, :10], density, 1e-9)
    assert longer.clusters.shape == (2, 40) and longer.partition().shape == (6,)
    assert crm.mixtures.sweep(KEY, state).clusters >= 1


def test_summaries_and_posteriors_keep_their_answers(fits):
    summary, density = fits["summary"]
    np.testing.assert_allclose(summary.density(LINE), density, 1e-9)
    for own, expected in fits["posteriors"]:
        assert own.expected_new(10) == pytest.approx(expected, rel=1e-9)


@pytest.fixture(params=from_releases("0.3"))
def tables(request):
    """See `released_tables.py`."""
    return opened(request.param / "tables.pickle.gz")


@pytest.mark.parametrize("name", ["mixed", "words", "hours"])
def test_fits_of_tables_keep_their_answers(tables, name):
    (fit, (y, *_), density, keys, filled), (state, shown) = (
        tables[kind][name] for kind in ("fits", "states")
    )
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).density(y), density, 1e-9)
    assert list(fit.describe()) == keys and fit.stopped == "length"
    pd.testing.assert_frame_equal(pd.DataFrame(fit.impute(y)), pd.DataFrame(filled))
    now = state.parameters, state.log_weights
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=1e-9), now, shown)


@pytest.mark.parametrize("name", cases(["mixed", "words", "hours"], [], ["hours"]))
def test_fits_of_tables_go_on(tables, name):
    (fit, (y, *_), density, *_), state = tables["fits"][name], tables["states"][name][0]
    longer = judged(fit.resume, KEY, 30, progress=False)
    np.testing.assert_allclose(longer.density(y)[:, :10], density, 1e-9)
    assert "Stopped" in str(longer) and len(pd.DataFrame(longer.sample(KEY, 3))) == 3
    assert jax.tree.structure(crm.mixtures.sweep(KEY, state)) == jax.tree.structure(state)


@pytest.mark.parametrize("path", [DATA / "fit-2.zip", DATA / "0.4" / "fit-3.zip"], ids=["2", "3"])
def test_a_file_of_each_format_keeps_its_answers(path):
    _, (y, *_), density, keys, _ = opened(path.with_name("tables.pickle.gz"))["fits"]["mixed"]
    fit = judged(crm.mixtures.load, path)
    np.testing.assert_allclose(fit.density(y), density, 1e-9)
    assert list(fit.describe()) == keys


def test_surveys_keep_their_answers(tables):
    for survey, answers in tables["surveys"]:
        np.testing.assert_allclose(answers_of(survey), answers, 1e-9)
        assert {name: x["weight"] for name, x in survey.parameters.items()} == survey.weights


PUBLIC = {"jaxcrm", "jaxcrm.pickled"} | {
    f"jaxcrm.{x}" for x in ("distributions", "mixtures", "species")
}


def test_a_new_pickle_names_lasting_paths_and_opens_in_a_new_process(tmp_path):
    modules = set()

    class Watching(Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    folders, names = (DATA, DATA / "0.4"), ("fits.pickle.gz", "tables.pickle.gz")
    objects = [pickle.loads((folder / "released.pickle").read_bytes()) for folder in folders]
    objects += [opened(folder / name) for folder in folders for name in names]
    (path := tmp_path / "new").write_bytes(pickle.dumps(objects))
    Watching(io.BytesIO(path.read_bytes())).load()
    assert {module for module in modules if module.startswith("jaxcrm")} == PUBLIC
    script = f"import pickle; pickle.load(open({str(path)!r}, 'rb'))"
    subprocess.run([sys.executable, "-c", script], check=True, cwd=DATA.parent.parent)


@pytest.mark.parametrize("bits", [32], indirect=True)
@pytest.mark.parametrize("name", cases(["counts", "binary", "real"], [], ["counts", "real"]))
def test_factors_of_format_1_keep_their_answers(name, bits, tmp_path):
    """The usage of counts is now shared out among the factors that a row has, and so moves."""
    y = released_factors.tables()[name][0]
    then = json.loads((DATA / "factors-1.json").read_text())[name]
    fit = crm.factors.load(DATA / f"factors-1-{name}.zip")
    now = released_factors.answers_of(fit, y)
    assert now["names"] == then["names"]
    np.testing.assert_allclose(now["factors"], then["factors"], 1e-6)
    np.testing.assert_allclose(now["filled"], then["filled"], 1e-3)
    moved = np.abs(np.subtract(now["usage"], then["usage"])).sum() / np.abs(then["usage"]).sum()
    assert moved < {"counts": 0.03, "binary": 0.25, "real": 1e-6}[name]
    fit.save(tmp_path / "again.zip")
    np.testing.assert_array_equal(
        crm.factors.load(tmp_path / "again.zip").presence(), fit.presence()
    )
