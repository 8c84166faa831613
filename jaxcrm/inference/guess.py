"""The level that `infer` starts from: that of the prior's bound, at typical parameters."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from numpyro import handlers
from numpyro.infer import init_to_median

from ..backend.compiling import (
    compiled_briefly,
)
from ..distributions.sites import TraceSite, is_latent, unwrapped
from ..likelihoods import Categorical
from ..planning.level import OutOfReach, choose_level
from ..representations.base import Representation
from ..representations.compensated import Compensated
from .continuation import SeriesCut, StickWeights, weights_behind
from .outline import BoundModel, outline_at, zeros_for

# The level at which the model is first looked at, and the guess where no bound applies.
PLAIN_GUESS = 16
# Under a discount the prior may need far more slots than the posterior, so no guess is higher.
MOST_GUESS = 100


def _typical_series(model: BoundModel, key: Array) -> list[tuple[Representation, bool]]:
    """Each truncation's series at the priors' medians, and whether it is normalized."""
    cuts: dict[str, SeriesCut] = {}

    def value_for(site: TraceSite) -> Array | None:
        if not is_latent(site) or site["value"] is not None:
            return None
        name, kind = weights_behind(site["name"], unwrapped(site)[0]) or (site["name"], None)
        if isinstance(kind, StickWeights):
            kind = SeriesCut(kind.law._series(), kind.law.level, normalized=True)
        if isinstance(kind, SeriesCut):
            cuts[name] = kind
        return init_to_median(site) if name == site["name"] else zeros_for(site)

    def series(key: Array) -> dict[str, Representation]:
        handlers.substitute(handlers.seed(model, key), substitute_fn=value_for)()
        return {name: cut.series for name, cut in cuts.items()}

    found = jax.device_get(compiled_briefly(series)(key))
    return [(found[name], cut.normalized) for name, cut in cuts.items()]


def _level_for(series: Representation, normalized: bool, n: int, tolerance: float) -> int:
    likelihood = Categorical() if normalized else series.process._partner()

    def least(subject: Any, most: int) -> int | None:
        try:
            return choose_level(subject, likelihood, n, tolerance, max_level=most)
        except OutOfReach:
            return None

    # The plain bound compiles three times as fast, and where it is low, compensating gains little.
    if isinstance(series, Compensated) and (plain := least(series.process, 2 * PLAIN_GUESS)):
        return plain
    level = least(series, MOST_GUESS)
    return MOST_GUESS if level is None else max(level, 1)


def first_level(key: Array, model: Callable[..., Any], args: Any, tolerance: float) -> int:
    """The level to start from. It aims at half the tolerance, so that the check passes in spite of
    its noise."""
    n = max([entry.rows for entry in outline_at(model, args, PLAIN_GUESS).values()], default=1)
    cuts = _typical_series(functools.partial(model, *args, level=PLAIN_GUESS), key)
    return max((_level_for(*cut, n, tolerance / 2) for cut in cuts), default=PLAIN_GUESS)
