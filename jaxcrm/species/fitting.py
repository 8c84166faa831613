"""`fit`: from counts to a `Survey`."""

from typing import Any

import jax
import numpy as np
from scipy.special import chdtrc, softmax

from ..inputs.caller import warn
from .candidates import candidates_for
from .evidence import DRAWS, Classes, evenly_by_weight, fit_candidate
from .grid import classes_of
from .sample import Sample, read_sample
from .survey import Survey

# The candidates are said not to fit if even the best would be as far off with under this chance.
MISFIT = 1e-4
# No density is right to much under a percent, so a sample tells no more than so many species would.
MOST_SPECIES = 30_000


def _doubt(sample: Sample, misfit: float, classes: int) -> str | None:
    if chdtrc(classes, misfit) < MISFIT:
        return (
            f"No candidate fits these counts (a deviance of {misfit:,.0f} in {classes} classes), "
            "so the forecasts and their intervals may be wrong. Check for a filter on rare "
            "species, or for a blend of unlike samples, or pass processes=."
        )
    if sample.counts.max() == 1:
        return "No species was seen twice, so the priors decide how soon the curve levels off."
    return None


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
        processes: Your own candidates, in a list or by name. A weight is a species' rate in one
            individual or unit. A process's parameters are fitted, from wide priors about their
            values. A `Hyperprior` states the priors itself.

    Example:
        >>> survey = species.fit(histogram={1: 149, 2: 224, 3: 224, 4: 168, 5: 101, 6: 50, 7: 33})
        >>> survey.observed, round(float(survey.expected(2 * survey.size)), -1)
        (949, 1000.0)
    """
    sample, rng = read_sample(counts, histogram, units), np.random.default_rng(0)
    chances, species = classes_of(sample)
    discounting = max(sample.clumping, sample.observed / MOST_SPECIES)
    classes = Classes(chances, species / discounting)
    # Evidence is a small difference of large sums, so this work on the host is always in float64.
    with jax.core.eval_context(), jax.enable_x64():
        candidates = candidates_for(sample, processes)
        fits = [fit_candidate(rng, candidate, classes) for candidate in candidates]
    pairs = zip(candidates, fits, strict=True)
    weights = softmax([np.log(own.prior_weight) + found.log_evidence for own, found in pairs])
    chosen = evenly_by_weight(weights, DRAWS)
    densities = np.stack([fits[own].densities[draw] for draw, own in enumerate(chosen)])
    if doubt := _doubt(sample, min(found.misfit for found in fits), len(species)):
        warn(doubt)
    return Survey(
        sample,
        {own.name: float(weight) for own, weight in zip(candidates, weights, strict=True)},
        discounting * densities,
        doubt,
    )
