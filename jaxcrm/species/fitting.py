"""`fit`: from counts to a `Survey`."""

from typing import Any

import jax
import numpy as np
from scipy.special import chdtrc, softmax

from ..for_fits import eagerly
from ..reporting.caller import warn
from ..tables.messages import Cause, Finding
from .candidates import candidates_for
from .classes import Classes
from .evidence import DRAWS, Fitted, evenly_by_weight, fit_candidate
from .reading import read_sample
from .sample import Sample
from .survey import Survey

# The candidates are said not to fit if even the best would be as far off with under this chance.
MISFIT = 1e-4
# No density is right to much under a percent, so a sample tells no more than so many species would.
MOST_SPECIES = 30_000
# Rare species are said to have been removed if none would be seen with under this chance.
FILTERED = 0.02


def _doubt(sample: Sample, classes: Classes, misfit: float, densities: np.ndarray) -> str | None:
    if chdtrc(len(classes.species), misfit) < MISFIT:
        facts = (
            f"No candidate fits these counts (a deviance of {misfit:,.0f} in "
            f"{len(classes.species)} classes), so the forecasts and their intervals may be wrong."
        )
        advice = "Check for a filter on rare species, or for a blend of unlike samples"
        return Finding(Cause.MISFIT, facts, f"{advice}, or pass processes=.")
    rarer = densities @ classes.chances[: np.argmax(classes.species > 0)].sum(0)
    if np.mean(np.exp(-rarer)) < FILTERED:
        return (
            f"No species has a count under {sample.counts[0]:,.0f}, though the others predict "
            f"about {rarer.mean():,.0f} such. If a filter removed the rare species, the forecasts "
            "and the richness are too low. Pass the counts from before it."
        )
    if sample.counts.max() == 1:
        return "No species was seen twice, so the priors decide how soon the curve levels off."
    return None


def _draws(fits: list[Fitted], weights: np.ndarray) -> np.ndarray:
    chosen = evenly_by_weight(weights, DRAWS)
    return np.stack([fits[index].densities[draw] for draw, index in enumerate(chosen)])


def fit(
    counts: Any = None, *, histogram: Any = None, units: int | None = None, processes: Any = None
) -> Survey:
    """Fit several densities of the species' abundances, and weigh them by their evidence.

    The same counts always give the same answers. It warns if no candidate fits them.

    Args:
        counts: Each species' individuals, as a list, an array, a mapping or a frame. Zeros are
            ignored. Or a (units, species) matrix of 0 and 1, for presence in sampling units.
        histogram: In place of `counts`, how many species have each count: a mapping from the count,
            or two columns.
        units: The number of sampling units, if each count is of the units that have the species.
            With a matrix, it says which axis has the units.
        processes: Your own candidates, in a list or by name. A weight is a species' rate in one
            individual or unit. A process's parameters are fitted, from wide priors about their
            values. A `Hyperprior` states the priors itself.

    Example:
        >>> survey = species.fit(histogram={1: 149, 2: 224, 3: 224, 4: 168, 5: 101, 6: 50, 7: 33})
        >>> survey.observed, round(float(survey.expected(2 * survey.size)), -1)
        (949, 1000.0)
    """
    sample = read_sample(counts, histogram, units)
    rng = np.random.default_rng(0)
    discounting = max(sample.clumping, sample.observed / MOST_SPECIES)
    classes = Classes.of(sample, discounting)
    # Evidence is a small difference of large sums, so this work on the host is always in float64.
    with eagerly(), jax.enable_x64():
        candidates = candidates_for(sample, processes)
        fits = [fit_candidate(rng, candidate, classes) for candidate in candidates]
    priors = np.log([candidate.prior_weights for candidate in candidates]).T
    opinions = softmax(priors + [found.log_evidence for found in fits], axis=1)
    weights = opinions[0]
    (densities, second) = (_draws(fits, x) for x in opinions)
    if doubt := _doubt(sample, classes, min(found.misfit for found in fits), densities):
        warn(doubt)
    parameters = {
        candidate.name: {
            "weight": float(weight),
            candidate.mass: float(discounting * np.exp(found.log_mass)),
            **found.parameters,
        }
        for candidate, found, weight in zip(candidates, fits, weights, strict=True)
    }
    return Survey(sample, parameters, discounting * densities, discounting * second, doubt)
