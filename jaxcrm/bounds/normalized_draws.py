"""Unbiased draws of the chance that n categorical observations pick a dropped atom.

In the Gumbel-max race, the n-th win among kept atoms of total weight S comes at time G / S, with
G ~ Gamma(n). A dropped atom wins earlier with chance 1 - exp(-ψ⁺(G / S)), where ψ⁺ is the dropped
atoms' Laplace exponent. So the kept atoms are simulated, and nothing is truncated a second time.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backend import control
from ..backend.elementary import log_sigmoid, softplus
from ..backend.precision import nan_unless, real
from ..numerics import variates
from ..numerics.delay import Delay
from ..numerics.importance import fitted
from ..numerics.quadrature import Rule, integrate
from ..numerics.special import log_hit, log_sum, safe_exp
from ..representations.base import Representation
from ..representations.dropped import LOG_START, laplace_probes
from ..representations.series import Marked, Series, accept
from .exact import race_axis, race_is_resolved
from .plain_draws import ROUGH_RULE, Draws
from .question import Question

# Atoms are summed this many at a time, so that the level may be traced and memory is constant.
CHUNK = 16
MOST_ATOMS = 1_000_000
PILOT_DRAWS = 16
TILTS = 24


def _sum_atoms(
    key: Array, counts: Array, atoms: Callable[[Array, tuple[int, int]], Marked]
) -> Marked:
    """The log total weight and the total score of `counts[i]` independent atoms, for each i."""
    feasible = (counts >= 0) & (counts <= MOST_ATOMS)
    counts = jnp.where(feasible, counts, 0)

    def add(index: Array, total: tuple[Array, Array]) -> tuple[Array, Array]:
        chunk = atoms(jax.random.fold_in(key, index), (len(counts), CHUNK))
        used = index * CHUNK + jnp.arange(CHUNK) < counts[:, None]
        logs = jnp.concatenate(
            [total[0][:, None], jnp.where(used, chunk.log_weights, -jnp.inf)], -1
        )
        return log_sum(logs), total[1] + jnp.sum(jnp.where(used, chunk.score, 0.0), axis=-1)

    nothing = (jnp.full(counts.shape, real(-jnp.inf)), jnp.zeros(counts.shape))
    log_total, score = control.fori_loop(-(-jnp.max(counts) // CHUNK), add, nothing)
    return Marked(nan_unless(feasible, log_total), score)


def _counted_total(
    key: Array,
    representation: Representation,
    level: Array,
    largest: int,
    log_tilts: Array | None,
    count: int,
) -> Marked:
    """The sum of the Poisson number of kept atoms. Under a tilt, each survives with exp(-tθ)."""
    count_key, atom_key = jax.random.split(key)
    log_mean = jnp.maximum(representation._log_count(level), -1e30)
    counts = variates.poisson(count_key, jnp.full(count, jnp.exp(lax.stop_gradient(log_mean))))

    def atoms(key: Array, shape: tuple[int, int]) -> Marked:
        weight_key, tilt_key = jax.random.split(key)
        log_weights = representation._counted(weight_key, jnp.maximum(level, 1.0), largest, shape)[
            0
        ]
        if log_tilts is None:
            return Marked(log_weights)
        return accept(tilt_key, log_weights, -safe_exp(log_tilts[:, None] + log_weights))

    total = _sum_atoms(atom_key, counts, atoms)
    log_mass = counts * log_mean - jnp.exp(log_mean)
    return total._replace(score=total.score + log_mass - lax.stop_gradient(log_mass))


def _log_lost_race(
    key: Array, n: Array, log_total: Array, log_exponent: Callable[..., Array]
) -> Array:
    """log(1 - exp(-ψ⁺(G / S))), which is 0 if no atom is kept."""
    empty = log_total == -jnp.inf
    log_gamma = jnp.log(n) + variates.log_gamma_over_shape(key, 1 / n, log_total.shape)
    return jnp.where(
        empty, 0.0, log_hit(log_exponent(log_gamma - jnp.where(empty, 0.0, log_total)))
    )


def _series_simulator(question: Question, largest: int) -> Callable[[Array, Array, Array], Array]:
    """(key, log first arrival, log span to the last) ↦ log(value × density of the two)."""
    series, _, n, level = question
    probes = laplace_probes(series._shrunken_process(level), slope=False)
    leads = (level >= 2) & series._first_arrival_matters
    gaps = jnp.maximum(level - leads, 1.0)

    def simulate(key: Array, log_first: Array, log_span: Array) -> Array:
        end_key, inner_key, extra_key, race_key = jax.random.split(key, 4)
        first = jnp.where(leads, jnp.exp(log_first), 0.0)
        ends = series._mark(end_key, jnp.stack([jnp.exp(log_first), first + jnp.exp(log_span)], -1))
        ends = Marked(*jnp.broadcast_arrays(*ends))
        log_span = log_span + jnp.asarray(ends.stretch)[:, 1]
        last = first + jnp.exp(log_span)

        def inner(key: Array, shape: tuple[int, int]) -> Marked:
            return series._mark_between(key, first[:, None], jnp.broadcast_to(last[:, None], shape))

        parts = [_sum_atoms(inner_key, jnp.full(len(last), gaps - 1).astype(int), inner)]
        for end, present in enumerate((leads, level > 0)):
            log_weight, score, _ = (jnp.asarray(x)[:, end] for x in ends)
            parts.append(
                Marked(jnp.where(present, log_weight, -jnp.inf), jnp.where(present, score, 0))
            )
        if series._has_capacity:
            parts.append(_counted_total(extra_key, series, level, largest, None, len(last)))

        @jax.vmap
        def log_exponent(log_last: Array, log_t: Array) -> Array:
            return series._beyond(log_last).integrate(probes(log_t), ROUGH_RULE).log_value

        log_last = jnp.where(level > 0, jnp.log(last), LOG_START)
        log_total = log_sum(jnp.stack([part.log_weights for part in parts], axis=-1))
        value = _log_lost_race(race_key, n, log_total, lambda log_t: log_exponent(log_last, log_t))
        value += sum(part.score for part in parts)
        return value + log_first - jnp.exp(log_first) + Delay.gamma(gaps).log_density(log_span)

    return simulate


def _climb(log_f: Callable[[Array], Array], start: Array, scales: Array) -> Array:
    """The peak of a function of two variables, to a fraction of `scales`, by pattern search."""
    moves = real(np.array([(i, j) for i in (0, -1, 1) for j in (0, -1, 1)]))

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point, size, count = state
        move = moves[jnp.nanargmax(log_f(point + moves * size))]
        return (
            point + move * size,
            jnp.minimum(size * jnp.where(move == 0, 0.5, 1.5), 2.0),
            count + 1,
        )

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return jnp.any(state[1] > scales / 3) & (state[2] < 60)

    return control.while_loop(unfinished, step, (start, scales, jnp.int32(0)))[0]


def _series_draws(question: Question, tuned: bool, largest: int) -> Draws:
    # A small chance comes from a late first arrival and a short span to the last. Both are drawn
    # from logistic laws, whose tails are heavier than the target's, around the target's peak.
    fixed = lax.stop_gradient(question)
    gaps = jnp.maximum(fixed.level - 1, 1.0)
    centres, scales = jnp.stack([0.0, jnp.log(gaps)]), 0.8 * jnp.stack([1.0, gaps**-0.5])
    if tuned:
        pilot = _series_simulator(fixed, largest)

        @jax.vmap
        def typical(point: Array) -> Array:  # one key for all points makes this smooth
            return jnp.mean(pilot(jax.random.key(0), *jnp.tile(point[:, None], PILOT_DRAWS)))

        centres = _climb(typical, centres, scales)
    simulate = _series_simulator(question, largest)

    def draw(key: Array, count: int) -> Array:
        time_key, atom_key = jax.random.split(key)
        noise = variates.logistic(time_key, (count, 2))
        log_proposal = jnp.sum(log_sigmoid(noise) - softplus(noise) - jnp.log(scales), axis=-1)
        return simulate(atom_key, *(centres + scales * noise).T) - log_proposal

    return draw


def _superposition_draws(question: Question, tuned: bool, largest: int) -> Draws:
    # A small chance comes from a small kept total S. As 1 / S = ∫ exp(-tS) dt, the kept atoms are
    # drawn from an even mixture of exponential tilts, a third of them no tilt at all.
    def exponent(question: Question, rule: Rule) -> Callable[[Array], Array]:
        representation, level = question.subject, question.level
        dropped, probes = (
            representation._dropped(level),
            laplace_probes(representation._shrunken_process(level), False),
        )
        return jax.vmap(lambda log_t: dropped.integrate(probes(log_t), rule).log_value)

    representation, _, n, level = question
    log_dropped = exponent(question, ROUGH_RULE)
    if tuned:
        fixed = lax.stop_gradient(question)
        process, rough = fixed.subject.process, exponent(fixed, ROUGH_RULE)

        def tempered(log_t: Array) -> Array:
            log_density = process._log_laplace(log_t, True) - safe_exp(process._log_laplace(log_t))
            return (log_density + log_hit(rough(log_t + jnp.log(fixed.n)))) / 2

        levels = jax.nn.sigmoid(real(np.linspace(-2, 6, 2 * TILTS // 3)))
        log_tilts = fitted(tempered, race_axis(process), defensive=0.0).quantile(levels)[0]
        kept = jnp.exp(representation.process._log_laplace(log_tilts)) - jnp.exp(
            exponent(question, integrate)(log_tilts)
        )
        log_tilts = jnp.pad(log_tilts, (TILTS // 3, 0), constant_values=-1e30)
        kept = jnp.pad(kept, (TILTS // 3, 0))

    def draw(key: Array, count: int) -> Array:
        tilt_key, atom_key, race_key = jax.random.split(key, 3)
        chosen = log_tilts[variates.index(tilt_key, TILTS, (count,)) - 1] if tuned else None
        total = _counted_total(atom_key, representation, level, largest, chosen, count)
        value = _log_lost_race(race_key, n, total.log_weights, log_dropped) + total.score
        if tuned:
            log_total = jnp.maximum(total.log_weights, -1e30)[:, None]
            value -= log_sum(kept - safe_exp(log_tilts + log_total), 1 / TILTS)
        return nan_unless(level <= largest, value)

    return draw


def race_draws(question: Question, tuned: bool, largest: int) -> Draws:
    """`largest` is a static bound on a superposition's level."""
    sound = question.level == jnp.round(question.level)
    # Under a hyperprior, which is never tuned, the members that round away weigh next to nothing.
    if tuned and isinstance(question.subject, Series):
        sound &= race_is_resolved(question.subject.process) | (question.level == 0)
    question = question._replace(
        n=jnp.where(question.n == 0, 1.0, question.n), level=lax.stop_gradient(question.level)
    )
    kind = _series_draws if isinstance(question.subject, Series) else _superposition_draws
    draws = kind(question, tuned, largest)
    return lambda key, count: nan_unless(sound, draws(key, count))
