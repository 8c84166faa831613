"""The prior of a row's use of a factor: a spike, or with some chance a normal slab.

The other factors and the row's cells are summed up as one normal measurement of that use, which
has a `centre` and a `precision`. All here runs on NumPy's arrays and on JAX's alike.
"""

from typing import Any, NamedTuple

import numpy as np

# The spike is moved to each of these quantiles in turn, in the search for a better prior.
PLACES = (0.25, 0.75)
# Each start gets so many steps of the EM algorithm: enough to rank the starts, and not to converge.
REFITS = 12


class Priors(NamedTuple):
    """The prior of each factor's use. The use is centred and scaled, so the spike need not be at 0.
    Without `has_mean` the slab is centred on the spike, and without `has_spread` it is a second
    spike."""

    logit: Any
    spike: Any
    mean: Any
    variance: Any
    has_mean: Any
    has_spread: Any


class ChanceDensity(NamedTuple):
    """On a grid of the logit of a factor's chance: the process's log density, and its slope."""

    logits: Any
    heights: Any
    slopes: Any


class UsePosterior(NamedTuple):
    """The slab's chance, mean and variance; and the log evidence of the measurement."""

    chance: Any
    slab_mean: Any
    slab_variance: Any
    log_evidence: Any

    def moments(self, priors: Priors) -> tuple[Any, Any]:
        step = self.slab_mean - priors.spike
        variance = self.chance * (self.slab_variance + (1 - self.chance) * step**2)
        return priors.spike + self.chance * step, variance


def posterior(priors: Priors, centre: Any, precision: Any) -> UsePosterior:
    xp = centre.__array_namespace__()
    wider = 1 + precision * priors.variance
    spike = -precision * (centre - priors.spike) ** 2 / 2
    slab = priors.logit - (xp.log(wider) + precision * (centre - priors.mean) ** 2 / wider) / 2
    both = xp.logaddexp(spike, slab)
    variance = priors.variance / wider
    mean = priors.mean + variance * precision * (centre - priors.mean)
    return UsePosterior(xp.exp(slab - both), mean, variance, both - xp.logaddexp(0.0, priors.logit))


def gain_over_normal(priors: Priors, centre: np.ndarray, precision: np.ndarray) -> np.ndarray:
    normal = np.log1p(precision) + precision * centre**2 / (1 + precision)
    return np.sum(posterior(priors, centre, precision).log_evidence + normal / 2, 0, keepdims=True)


def refitted(
    priors: Priors,
    centre: Any,
    precision: Any,
    is_row: Any,
    weights: ChanceDensity,
    share: Any = 1.0,
) -> Priors:
    """A step of the EM algorithm, in which only the choice between spike and slab is hidden. The
    spike and the mean take this share of theirs."""
    xp = centre.__array_namespace__()
    chance = posterior(priors, centre, precision).chance

    def total(x: Any) -> Any:
        return xp.sum(is_row * x, axis=-2, keepdims=True)

    rows = total(1.0)
    sharpness = precision / (1 + precision * priors.variance)
    used = total(chance) + xp.interp(priors.logit, weights.logits, weights.slopes)
    used = xp.clip(used, 0.4, rows - 0.4)
    off, on = (1 - chance) * precision, chance * sharpness
    pooled = xp.where(priors.has_mean, 0.0, 1.0)
    spike, mean = (
        old + share * total(x * (centre - old)) / (total(x) + 1e-3)
        for x, old in ((off + pooled * on, priors.spike), (on + pooled * off, priors.mean))
    )
    variance = total(on * (sharpness * (centre - mean) ** 2 - 1)) / (total(on * sharpness) + 1e-3)
    variance = xp.clip(priors.variance + variance, priors.variance / 2, 2 * priors.variance + 1e-3)
    logit = xp.log(used / (rows - used))
    return priors._replace(
        logit=logit, spike=spike, mean=mean, variance=variance * priors.has_spread
    )


def log_prior(priors: Priors, rows: int, weights: ChanceDensity) -> np.ndarray:
    """The log prior of each factor as an atom. Its chance is integrated by Laplace's method, and
    each other parameter costs log(rows). Two spikes may be read either way round."""
    heights = [np.interp(x, weights.logits, weights.heights) for x in (priors.logit, -priors.logit)]
    width = -np.log1p(rows / (2 + 2 * np.cosh(priors.logit))) / 2
    own = np.where(priors.has_spread, heights[0], np.logaddexp(*heights))
    return own + width - np.log(rows) * (1.0 * priors.has_mean + priors.has_spread)


def best_priors(
    centre: np.ndarray, precision: np.ndarray, weights: ChanceDensity, present: Priors | None = None
) -> Priors:
    """The best prior for each factor, from several starts of each form and from the present
    priors."""
    (low, high) = np.quantile(centre, PLACES, 0)[:, None]
    middle = np.median(centre, 0)[None]
    variance = np.average(centre**2, 0, precision)[None] + 1e-6
    starts = [
        (-1.0, middle, middle, 3 * variance, False, True),
        (4.0, 0.0, 0.0, variance, False, True),
        (0.0, low, high, 0.0, True, False),
        (-0.5, low, high, variance, True, True),
        (-0.5, high, low, variance, True, True),
        *([present] * (present is not None)),
    ]
    priors = Priors(
        *(
            np.stack([np.broadcast_to(x, middle.shape) for x in xs])
            for xs in zip(*starts, strict=True)
        )
    )
    for step in range(REFITS):
        if step == REFITS // 2:  # a slab that has shrunk to next to nothing may do with none
            flat = priors._replace(
                variance=0 * priors.variance, has_spread=priors.has_spread & False
            )
            flat = flat._replace(has_mean=~flat.has_spread)
            priors = Priors(
                *(np.concatenate([x, y[-1:]]) for x, y in zip(priors, flat, strict=True))
            )
        priors = refitted(priors, centre, precision, np.ones((len(centre), 1)), weights)
    scores = posterior(priors, centre, precision).log_evidence.sum(1, keepdims=True)
    best = np.argmax(scores + log_prior(priors, len(centre), weights), axis=0)[None]
    return Priors(*(np.take_along_axis(x, best, 0)[0] for x in priors))
