"""Unbiased draws of the chance that n categorical observations pick a dropped atom.

In the Gumbel-max race, the n-th win among kept atoms of total weight S comes at time G / S, with
G ~ Gamma(n). A dropped atom wins earlier with chance 1 - exp(-ψ⁺(G / S)), where ψ⁺ is the dropped
atoms' Laplace exponent. So the kept atoms are simulated, and nothing is truncated a second time.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array, lax

from ..backend.members import in_parts
from ..backend.terms import Chunks, Subtotals
from ..numerics import variates
from ..numerics.averages import Draws
from ..numerics.cumulative import Function
from ..numerics.delay import Delay
from ..numerics.elementary import log
from ..numerics.gammas import Standardized
from ..numerics.importance import fitted
from ..numerics.interpolation import Surrogate
from ..numerics.inversion import Prepare, tables_up_to, unprepared
from ..numerics.precision import nan_unless, real
from ..numerics.quadrature import Shifted
from ..numerics.special import log_add, log_hit, log_sum, safe_exp, safe_log
from ..numerics.steered import Steered
from ..numerics.sums import cumsum, leading
from ..representations.counts import Marked, accept
from ..representations.dropped import LOG_START, laplace_probes
from ..representations.series import Series
from .integrals import race_axis, race_is_resolved
from .kept import Extent, log_total, most_poisson_chunks, poisson_chunks, sum_atoms
from .plain_draws import ROUGH_RULE
from .question import Question

# Between whole levels, a series' chance is a cubic through this many numbers of kept atoms.
COUNTS = 4
# A superposition's kept atoms are drawn from so many tilts, which span the times that matter.
TILTS = 12
# An integral holds about so many numbers while it runs.
NUMBERS_OF_AN_INTEGRAL = 1000


def _logistic_scale(shape: Array) -> Array:
    """The scale of a logistic proposal for the log of a gamma variate of this shape."""
    return lax.stop_gradient(0.6 * jnp.sqrt(shape + 1) / shape)


def _last_win(n: Array) -> tuple[Callable[[Array], tuple[Array, Array]], Array, Array]:
    """The law of the standardized time z of the n-th win: a map from z to log G and the log density
    of z, and the centre and scale of its proposal."""
    law = Standardized(1 / n)
    spread = lax.stop_gradient(law.spread)
    return (
        lambda z: (log(n) + law.spread * z, law.log_density(z)),
        spread,
        _logistic_scale(n) / spread,
    )


def _log_lost(log_gamma: Array, log_kept: Array, log_exponent: Function) -> Array:
    """The log chance that a dropped atom wins first, 1 - exp(-ψ⁺(G / S)). It is certain if no atom
    is kept."""
    empty = log_kept == -jnp.inf
    return jnp.where(empty, 0.0, log_hit(log_exponent(log_gamma - jnp.where(empty, 0.0, log_kept))))


def _between_levels(level: Array, fraction: Array) -> Array:
    """The weights that interpolate between whole numbers of atoms: a cubic, or a line below level
    1."""
    nodes = range(COUNTS)
    cubic = [math.prod((fraction - k) / (j - k) for k in nodes if k != j) for j in nodes]
    return jnp.where(level < 1, jnp.pad(jnp.stack([1 - level, level]), (0, 2)), jnp.stack(cubic))


def _series_race(question: Question, prepare: Prepare, levels: Extent) -> Steered:
    # A small chance comes from a late first arrival and a short span to the last, so z holds the
    # logs of both. The other arrivals are uniform between them. At a real level the span is still a
    # gamma variate, and each of those atoms changes the chance so little that a cubic serves.
    series, _, n, level = question
    walk = series._walk(prepare)
    probes = laplace_probes(series._shrunken_process(level), False)
    leads = (level >= 2) & series._first_arrival_matters
    gaps = jnp.where(level < 1, 1.0, level - leads)
    fixed = jnp.floor(lax.stop_gradient(gaps))
    extra = np.arange(1 if levels.whole else COUNTS)[:, None]
    started = (level >= 1) | (extra > 0)
    counts = (jnp.minimum(fixed, 2.0**30) - 1 + extra - (level < 1)).astype(jnp.int32)
    win, win_centre, win_scale = _last_win(n)

    @jnp.vectorize
    def by_quadrature(log_last: Array, log_t: Array) -> Array:
        return walk.beyond(log_last).integrate(probes(log_t), ROUGH_RULE).log_value

    def log_exponent(log_last: Array, log_t: Array, shift: Array) -> Array:
        if (dropped := walk.beyond(log_last)).cut is None:
            return by_quadrature(log_last, log_t)
        return dropped.sampled(probes(log_t), shift)

    def log_chances(keys: Array, z: Array) -> Array:
        end_key, inner_key, extra_key, shift_key = keys
        (log_first, log_span) = jnp.clip(z[:2], LOG_START, -LOG_START)
        draws = z.shape[1]
        first = jnp.where(leads, jnp.exp(log_first), 0.0)
        span = jnp.exp(log_span)
        refused = real(0.0)
        reached = jnp.bool_(True)
        pull = real(0.0)
        if walk.lead is not None:
            # The first arrival is the first that is kept, and the span counts those refused before
            # it. Gradients move the span with them, so that they never cross the jump at their end.
            log_lead, refused = walk.lead(log_first)
            refused = jnp.where(leads, refused, 0.0)
            reached = span > refused
            fixed_refused = lax.stop_gradient(refused)
            pull = (refused - fixed_refused) / jnp.maximum(span, fixed_refused)
            span *= 1 + pull
        ends = walk.mark(end_key, jnp.stack([jnp.exp(log_first), first + span]))
        log_ends, end_scores, stretches = jnp.broadcast_arrays(*ends)
        low, span = first + refused, span * (1 + stretches[1])
        last = jnp.maximum(first + span, low)

        def inner(key: Array, shape: variates.Shape) -> Marked:
            if walk.between is not None:
                return walk.between(key, jnp.broadcast_to(low, shape), last)
            time_key, mark_key, late_key = variates.split(key, 3)
            marked = walk.mark(mark_key, low + (last - low) * variates.uniform(time_key, shape))
            if walk.lead is None:
                return marked
            late = accept(late_key, marked.log_weights, log(jnp.maximum(last - low, 1e-30) / span))
            return late._replace(score=late.score + marked.score)

        if walk.lead is not None:
            log_ends = log_ends.at[0].set(log_lead)
            end_scores = end_scores.at[0].set(0.0)
        parts = [sum_atoms(inner_key, inner, counts, draws, levels.slots)]
        for end in (0, 1) if series._first_arrival_matters else (1,):
            present = started & reached if end else leads
            log_weight = jnp.where(present, log_ends[end], -jnp.inf)
            parts += [Marked(log_weight, jnp.where(present, end_scores[end], 0))]
        if series._has_capacity:
            source = series._source(level, prepare)
            log_count = series._log_count(level)
            parts += [Marked(*poisson_chunks(extra_key, source, log_count, draws).summed())]
        log_kept = log_total(jnp.stack(jnp.broadcast_arrays(*(part[0] for part in parts))))

        log_gamma, log_density = win(z[2])
        log_last = jnp.where(started, log(last), LOG_START)
        shift = variates.uniform(shift_key, ())

        def log_rate(log_t: Array) -> Array:  # one more refusal would leave nothing kept
            logs = log_exponent(log_last, log_t, shift)
            return (
                logs if walk.lead is None else log_add(logs, safe_log(refused - span).clip(-1e30))
            )

        logs = _log_lost(log_gamma, log_kept, log_rate)
        logs += sum(part.score for part in parts)
        logs = logs[0] if levels.whole else log_sum(logs.T, _between_levels(level, gaps - fixed))
        log_density += Delay.gamma(gaps).log_density(z[1] + stretches[1] + pull) - reached * pull
        return logs + log_density + z[0] - safe_exp(z[0])

    centres = jnp.stack([0.0, log(lax.stop_gradient(gaps)), win_centre])
    scales = jnp.stack([_logistic_scale(real(1.0)), _logistic_scale(gaps), win_scale])
    return Steered(log_chances, centres, scales, level == 0)


def share_draws(question: Question) -> Draws:
    """Draws whose mean is B_K for a superposition, whose dropped atoms are independent of the
    others.

    The chance is ∫ exp(-ψ(t)) dψ⁺(t), so a draw needs the time of the first win, and no atoms.
    """
    representation, _, _, level = question
    process = representation.process
    dropped = representation._dropped(level)
    shrunken = representation._shrunken_process(level)
    probes = laplace_probes(shrunken, slope=True)
    log_whole = process._laplace_table()

    @jnp.vectorize
    def log_f(log_t: Array, shift: Array) -> Array:
        rate = dropped.integrate(probes(log_t), Shifted(shift)).log_value
        return rate - safe_exp(log_whole(log_t))

    times = fitted(lambda log_t: log_f(log_t, 0.5), race_axis(process))
    sound = (shrunken is not None) | race_is_resolved(process)

    def draw(key: Array, count: int) -> Array:
        cell, within, shift = variates.uniform(key, (3, count))
        log_t, log_proposal = times.quantile(cell, within)
        return jnp.where(level == 0, 0.0, nan_unless(sound, log_f(log_t, shift) - log_proposal))

    return draw


def _tilts(question: Question, log_dropped: Function) -> tuple[Function, Array, Array]:
    """A table of log ψ⁺, the logs of some tilts, and the kept atoms' exponent at each."""
    representation, _, n, level = question
    process = representation.process
    log_whole = representation.process._laplace_table()
    axis = race_axis(process)
    atoms = jnp.exp(representation._log_count(level))

    def undecided(log_t: Array) -> Array:  # ψ⁺ lies between ψ and ψ less the mean count
        logs = log_whole(log_t)
        return jnp.minimum(logs, 0.0) - jnp.maximum(safe_exp(logs) - atoms, 0.0)

    table = Surrogate(log_dropped, undecided, axis)

    def tabulated(log_t: Array) -> Array:
        logs = table(log_t)
        return jnp.where((logs == -jnp.inf) & (log_t > axis.centre), log(real(1e3)), logs)

    # The tilts are nodes of the table, at quantiles of the root of the chance's integrand. They
    # reach far into its early tail, where an untilted draw is rare and would weigh very much.
    log_t, log_wholes = table.points, log_whole(table.points)
    tempered = (log_wholes - safe_exp(log_wholes) + log_hit(table(log_t + log(n)))) / 2
    widths = jnp.asarray(jnp.gradient(log_t))
    weights = jax.nn.softmax(jnp.nan_to_num(tempered, nan=-jnp.inf)) * widths
    sums = cumsum(lax.stop_gradient(real(weights)))
    chances = np.pad(scipy.special.expit(np.linspace(-5, 5, 3 * TILTS // 4)), (TILTS // 4, 0))
    chosen = leading(sums < real(chances)[:, None] * sums[-1])
    kept = jnp.exp(log_wholes[chosen]) - jnp.exp(table.values[chosen])
    return (
        tabulated,
        jnp.where(chances > 0, log_t[chosen], -1e30),
        jnp.where(chances > 0, kept, 0.0),
    )


def _superposition_race(
    question: Question, prepare: Prepare, tuned: bool, levels: Extent
) -> Steered:
    # A small chance comes from a small kept total S. As 1 / S = ∫ exp(-tS) dt, the kept atoms are
    # drawn from an even mixture of exponential tilts, a quarter of them no tilt at all.
    representation, _, n, level = question
    source = representation._source(level, prepare)
    log_count = representation._log_count(level)
    dropped = representation._dropped(level)
    probes = laplace_probes(representation._shrunken_process(level), False)
    log_dropped = jnp.vectorize(lambda t: dropped.by_panels(probes(t)))
    if tuned:
        numbers = levels.members * NUMBERS_OF_AN_INTEGRAL
        at_nodes = functools.partial(in_parts, log_dropped, numbers=numbers)
        log_dropped, log_tilts, kept = _tilts(question, at_nodes)
    win, centre, scale = _last_win(n)

    def kept_atoms(key: Array, draws: int) -> Chunks:
        if not tuned:
            return poisson_chunks(key, source, log_count, draws)
        tilt_key, atom_key = variates.split(key, 2)
        chosen = log_tilts[variates.index(tilt_key, TILTS, (draws,)) - 1]

        def survivors(key: Array, shape: variates.Shape) -> Marked:
            weight_key, accept_key = variates.split(key, 2)
            log_weights, score, _ = source(weight_key, shape)
            left = accept(accept_key, log_weights, -safe_exp(chosen + log_weights))
            return left._replace(score=left.score + score)

        return poisson_chunks(atom_key, survivors, log_count, draws)

    def log_chances(keys: Array, z: Array, log_totals: Array, scores: Array) -> Array:
        log_gamma, log_density = win(z[0])
        log_kept = log_totals[0]
        logs = _log_lost(log_gamma, log_kept, log_dropped) + scores[0]
        if tuned:
            exponents = safe_exp(log_tilts[:, None] + jnp.maximum(log_kept, -1e30))
            logs -= log_total(kept[:, None] - exponents) - math.log(TILTS)
        return logs + log_density

    subtotals = Subtotals(kept_atoms, most_poisson_chunks(log_count))
    return Steered(
        log_chances, centre[None], scale[None], level == 0, trials=0, subtotals=subtotals
    )


def race_of(question: Question, tuned: bool, levels: Extent) -> Steered:
    """Draws whose mean is the chance that n observations pick a dropped atom. Pass `tuned=False` if
    each draw has a process of its own, and so can share no preparation."""
    question = question._replace(n=jnp.where(question.n == 0, 1.0, question.n))
    checks: list[Array] = []
    # The last arrival is later than this with a chance under 1e-300.
    prepare = tables_up_to(log(4 * question.level + 800), checks) if tuned else unprepared
    if not isinstance(question.subject, Series):
        race = _superposition_race(question, prepare, tuned, levels)
        return race._replace(checks=checks)
    if tuned:  # under a hyperprior, the members that round away weigh next to nothing
        checks.append(race_is_resolved(question.subject.process))
    return _series_race(question, prepare, levels)._replace(checks=checks)
