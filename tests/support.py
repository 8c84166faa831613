"""Shared marks and assertions."""

import warnings

import jax
import numpy as np
import pytest
from numpyro.diagnostics import effective_sample_size

KEY = jax.random.key(0)
both_precisions = pytest.mark.parametrize("bits", [64, 32], indirect=True)
single_precision = pytest.mark.parametrize("bits", [32], indirect=True)

# A seeded statistical check fails beyond this many standard errors.
Z = 4.5


def extra(*values, **options):
    """A case for `pytest --exhaustive` alone. Compiling every combination takes hours."""
    return pytest.param(*values, marks=pytest.mark.exhaustive, **options)


def slow(*values, **options):
    """A case that CI runs after the quick ones."""
    return pytest.param(*values, marks=pytest.mark.slow, **options)


def cases(names, quick, slower=()):
    """Cases by name, of which only `quick` run by default, and `slower` too in CI."""
    assert {*quick, *slower} <= set(names)
    return [name if name in quick else (slow if name in slower else extra)(name) for name in names]


def judged(fit, *arguments, **options):
    """A mixture from so few draws that its chains may disagree. It must warn if it prints that,
    unless that is of the mean log density alone, which is worked out only for printing."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.filterwarnings("always", "The chains disagree")
        result = fit(*arguments, **options)
    doubt = str(result).partition("Warning: The chains disagree ")[2]
    assert bool(seen) == (bool(doubt) and not doubt.startswith("on mean log density ("))
    return result


def z_scores(draws, expected):
    draws = np.asarray(draws, float)
    return (draws.mean(0) - expected) / (draws.std(0) / np.sqrt(len(draws)) + 1e-300)


def assert_mean(draws, expected):
    np.testing.assert_array_less(np.abs(z_scores(draws, expected)), Z)


def assert_posterior_mean(draws, exact, precision, chains=False):
    """Within Monte Carlo error of `exact`, and that error is under `precision`."""
    grouped = np.asarray(draws if chains else draws[None], float)
    draws = grouped.reshape(-1, *grouped.shape[2:])
    stderr = draws.std(0) / np.sqrt(np.minimum(effective_sample_size(grouped), len(draws)))
    np.testing.assert_array_less(stderr, precision)
    np.testing.assert_array_less(np.abs(draws.mean(0) - exact), Z * stderr)


def assert_covers(hits, probability, name=""):
    """`hits` has a row for each data set, whose entries need not be independent."""
    shares = np.reshape(hits, (len(hits), -1)).mean(1)
    stderr = shares.std(ddof=1) / np.sqrt(len(shares))
    assert shares.mean() >= probability - 3 * stderr and stderr < 0.08, (name, shares.mean())


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def central_differences(function, point, step=1e-4):
    point = np.asarray(point, float)
    moves = step * np.diag(np.maximum(np.abs(point), 0.1))
    return np.array([(function(point + h) - function(point - h)) / (2 * h.sum()) for h in moves])
