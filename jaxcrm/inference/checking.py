"""`check_level`: the total variation between a truncated posterior and the whole one."""

import functools
import math
import sys
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import logsumexp

from ..arguments import checks
from ..backend.compiling import (
    compiled_loop,
    program_of,
)
from ..backend.devices import each_in_turn_or_at_once
from ..bounds.monte_carlo import Estimate
from ..numerics.precision import eps
from . import rounds
from .outline import BoundModel, Growth, outline_at
from .standard import as_fitted
from .weighing import Weighed, Weigher

# Of more draws than MOST_DRAWS, so many are taken evenly. One call weighs PART of them, and a
# round makes AT_ONCE calls.
MOST_DRAWS, PART, AT_ONCE = 2000, 20, 4
# Each pass continues every draw a few more times. They end when the noise that is left adds under a
# share NOISE to the estimate, or the estimate is under NEGLIGIBLE.
MOST_PASSES, NOISE, NEGLIGIBLE = 16, 0.2, 1e-3
# Neighbouring draws of a chain are alike, so the standard error comes from so many blocks of them.
BLOCKS = 20

NAMED_SLOTS = (
    "The level cannot be checked, as the model's density changes when its slots change places. If "
    "the data name their atoms, as a graph names its nodes, any truncation gives a wrong "
    "posterior: use observed_atoms. Otherwise give all the slots the same prior and the same role."
)


def far_level(level: int) -> int:
    """The higher level that a truncation is compared with.

    The error of compensated weights falls at least as 1 / level, whatever the discount. So this
    level shows over two thirds of the change, and for a discount of 0.5 about 96%.
    """
    return 3 * level + 8


def models_at(
    model: Callable[..., Any], args: Any, level: int
) -> tuple[BoundModel, BoundModel, Growth]:
    """The model at this level and at a far one, if the two can be compared."""
    short, long = (functools.partial(model, *args, level=x) for x in (level, far_level(level)))
    growth = Growth(outline_at(model, args, level), outline_at(model, args, far_level(level)))
    growth.refuse_if_unsuitable()
    return short, long, growth


def weighing_of(weigher: Weigher) -> Any:
    """Compile the weighing of `PART` draws, as a function of a key, a number that tells its calls
    apart, and the draws."""

    def weigh(key: Array, number: Array, draws: dict[str, Array]) -> Weighed:
        keys = jax.random.split(jax.random.fold_in(key, number), PART)
        return lax.map(lambda given: weigher(*given), (keys, draws))

    return compiled_loop(weigh)


def needed_sites(weigher: Weigher) -> list[str]:
    entries = weigher.growth.short.items()
    return [name for name, entry in entries if entry.latent and name not in weigher.summed.names]


class Distance(NamedTuple):
    """An estimate of a truncation's error. Noise in the weights only raises `value`, and only
    lowers `low`."""

    value: float
    stderr: float
    low: float


def _multiples(log_weights: np.ndarray, log_lifted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each draw's mean weight over the ratio of the evidences, and its part in that ratio.

    The ratio is the mean of all the weights. But no draw of a plain cut leaves a lone observation
    to a dropped atom, and no continuation finds that state. Lifted slots stand in for those atoms,
    so their mean weight counts if it is larger.
    """
    own, lifted = (logsumexp(x, axis=1) - math.log(x.shape[1]) for x in (log_weights, log_lifted))
    larger = max(own, lifted, key=logsumexp)
    log_ratio = max(logsumexp(larger) - math.log(len(larger)), -sys.float_info.max)
    return np.exp(own - log_ratio), np.exp(larger - log_ratio)


def distance(log_weights: np.ndarray, log_lifted: np.ndarray) -> Distance:
    """The probability that the draws lose at the higher level, from their log weights by draw and
    continuation.

    For `low`, half of the continuations choose the draws that lose, and the others measure.
    """
    multiples, parts = _multiples(log_weights, log_lifted)
    losses = np.maximum(1 - multiples, 0)
    # How much each draw moves the estimate, by its own loss and through the ratio.
    influence = losses + parts * np.mean(multiples * (losses > 0))
    blocks = [x.mean() for x in np.array_split(influence, BLOCKS)]
    chosen, measured = (_multiples(x, log_lifted)[0] for x in np.split(log_weights, 2, axis=1))
    low = np.mean((1 - measured) * (chosen < 1))
    return Distance(float(losses.mean()), float(np.std(blocks, ddof=1) / BLOCKS**0.5), float(low))


def refuse_if_unsound(weighed: Weighed) -> None:
    if not np.isfinite(weighed.size).all():
        raise ValueError(
            "The model's density is 0 or NaN at some of the draws. Pass draws of this model, with "
            "the data that it was fitted to."
        )
    if not np.all(np.abs(weighed.shifted) <= 1000 * eps() * (1 + weighed.size)):
        raise ValueError(NAMED_SLOTS)
    if not np.all(weighed.continued < np.inf) or not np.all(weighed.lifted < np.inf):
        raise ValueError(
            "The model's density is NaN or infinite at a higher level, with the new slots' "
            "variables drawn from their prior. Give those a prior under which it is finite."
        )


class Check:
    """The work of weighing draws again and again, until `enough` accepts the distance."""

    def __init__(
        self,
        program: Any,
        key: Array,
        draws: Mapping[str, np.ndarray],
        enough: Callable[[Distance], bool],
        most_draws: int = MOST_DRAWS,
    ) -> None:
        total = len(next(iter(draws.values())))
        self._parts = math.ceil(min(total, most_draws) / PART)
        # Every part is spread over all the draws, so a check that is cut short is still fair.
        self._rows = np.arange(self._parts * PART) * total // (self._parts * PART)
        self._program = program
        self._key = key
        self._draws = draws
        self._enough = enough
        self._done: list[Weighed] = []

    def _weigh(self, number: int) -> Weighed:
        rows = self._rows[number % self._parts :: self._parts]
        part = {name: x[rows] for name, x in self._draws.items()}
        return jax.device_get(self._program(self._key, np.int32(number), part))

    def advance(self) -> None:
        first = len(self._done)
        count = min(AT_ONCE, self._parts - first % self._parts)
        works = [functools.partial(self._weigh, first + x) for x in range(count)]
        for weighed in each_in_turn_or_at_once(works, None):
            refuse_if_unsound(weighed)
            self._done.append(weighed)

    def _by_draw(self, field: str) -> np.ndarray:
        """The log weights of the whole passes, or else of what there is of the first."""
        parts = min(self._parts, len(self._done))
        passes = len(self._done) // parts
        logs = np.array([getattr(x, field) for x in self._done[: passes * parts]], float)
        by_draw = logs.reshape(passes, parts, PART, -1).transpose(2, 1, 0, 3)
        return by_draw.reshape(parts * PART, -1)

    def distance(self) -> Distance:
        return distance(self._by_draw("continued"), self._by_draw("lifted"))

    def verdict(self) -> rounds.Stopped | None:
        passes, rest = divmod(len(self._done), self._parts)
        if rest:
            return None
        if self._enough(self.distance()):
            return "converged"
        return "work" if passes == MOST_PASSES else None

    def status(self) -> tuple[int, int, str]:
        return len(self._done), self._parts * MOST_PASSES, ""


def is_precise(found: Distance) -> bool:
    return found.value < NEGLIGIBLE or found.low >= (1 - NOISE) * found.value


def _flat_draws(draws: Mapping[str, Any], weigher: Weigher, level: int) -> dict[str, np.ndarray]:
    """The draws that are needed, along one axis."""
    flat = {}
    for name in needed_sites(weigher):
        entry = weigher.growth.short[name]
        if name not in draws:
            if entry.fixed:
                continue
            raise ValueError(f"draws must have every latent site, and lack {name!r}.")
        x = np.asarray(draws[name], entry.dtype())
        lead = x.ndim - len(entry.shape)
        if lead not in (1, 2) or x.shape[lead:] != entry.shape:
            raise ValueError(
                f"At level {level} a draw of {name!r} has the shape {entry.shape}, but draws has "
                f"{x.shape}. Pass get_samples() of a fit, and the level that it had."
            )
        flat[name] = x.reshape(math.prod(x.shape[:lead]), *entry.shape)
    if len(counts := {len(x) for x in flat.values()}) > 1 or min(counts) < PART:
        raise ValueError(
            f"draws must have the same number of draws of every site, and at least {PART}, got "
            f"{sorted(counts)}."
        )
    return flat


def check_level(
    key: Array, model: Callable[..., Any], draws: Mapping[str, Any], *args: Any, level: int
) -> Estimate:
    """The most that any posterior probability would change with no truncation, and its noise.

    The probabilities are those of the atoms that were kept and of the model's other variables.
    Each draw is continued from the prior, and weighed by how the model's density then changes. It
    is an estimate and not a proof: it cannot see a mode that the draws missed.

    Args:
        key: A JAX random key.
        model: It is called as `model(*args, level=K)`, at `level` and at about three times that.
        draws: `get_samples()` of a fit at `level`, or draws from a guide. Up to 2,000 are used.
        level: The level of the fit.

    Raises:
        ValueError: If the model cannot be judged, as when its data name their slots.
    """
    key = checks.random_key(key)
    level = checks.whole("level", level, least=1)
    checks.instance("draws", draws, Mapping, "a dict of arrays, such as mcmc.get_samples()")
    checks.concrete("draws, with the arguments,", (dict(draws), args), "the check adapts to them")
    short, long, growth = models_at(as_fitted(model, draws), args, level)
    if not growth.truncates():
        raise ValueError("No latent site grows with the model's `level`, so it has none to check.")
    weigher = Weigher(short, long, growth, growth.to_sum_out(draws))
    flat = _flat_draws(draws, weigher, level)
    first = {name: x[:PART] for name, x in flat.items()}
    check = Check(program_of(weighing_of(weigher), key, np.int32(0), first), key, flat, is_precise)
    rounds.run(check, rounds.Watch(), "part")
    found = check.distance()
    return Estimate(jnp.asarray(found.value), jnp.asarray(found.stderr))
