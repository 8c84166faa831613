"""The error of compensated weights: a majorant by quadrature, and unbiased draws of the bound.

Both condition on the smallest kept atom ε. The other kept atoms are then independent, and the
dropped ones have a total of mean μ and variance v. `docs/formulas.md` has the proof.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..backend.members import each
from ..numerics import variates
from ..numerics.cumulative import Function, Tails
from ..numerics.delay import Delay
from ..numerics.elementary import expm1, log, log1mexp, log1p, softplus
from ..numerics.inversion import tables_up_to
from ..numerics.lift import log_lift, raised
from ..numerics.precision import eps, pick, real, tiny
from ..numerics.quadrature import Axis, Integral, integrate
from ..numerics.special import (
    exp_remainder,
    exprel,
    log1prel,
    log_add,
    log_exprel,
    log_sum,
    safe_exp,
    safe_log,
)
from ..numerics.steered import Steered
from ..processes.gamma import unit_gamma
from ..representations.compensated import Sizes, likeness
from ..representations.dropped import KNEE_WIDTH, LOG_START
from .kept import Extent
from .question import Question

# A kept atom is rounded up to the edge of its cell, in nats above ε. That adds about 3% to c².
CELLS = 1.5 * np.sinh(np.linspace(0, 3.7, 129))
# P(c > x) is bounded at this many x, with Chernoff's tilt at these multiples of 1 / width.
STEPS, TILTS = 24, np.append(0.0, 2.0 ** np.arange(-2, 10))
# Each tilt gives a bound, and so does any mean of them. Unlike the least, this one is smooth.
SOFTNESS = 0.2
# A gamma variate of shape 1 or more exceeds this many times its mean with a chance under e^-41.
MOST_HEIGHT = 41.0
# The quadrature's error may be this many times what the exact bounds allow.
LEEWAY = 100.0


class Cut(NamedTuple):
    """The smallest kept atom: its coordinate, its log tail, and the log mean height given it."""

    x: Array
    log_tail: Array
    log_height: Array


class Terms(NamedTuple):
    """The bound is K c² (`lift` · (1/W², 1/W)) + v (`variance` · (1/W², 1/W)), where W is the total
    mass if the measure is normalized, and else 1."""

    lift: Array
    variance: Array

    @staticmethod
    def of(question: Question) -> "Terms":
        representation, likelihood, n, _ = question
        like = likeness(
            likelihood, math.inf if representation._of_shares else representation._upper
        )
        assert like is not None
        m = like.rate * jnp.where(n == 0, 1.0, n)
        pairs = m * jnp.maximum(m - 1, 0.0) / 2 if question.normalized else m * m / 2
        return Terms(jnp.stack([pairs, like.bend * m / 2]), jnp.stack([m * m, like.bend * m / 2]))

    def log_bound(self, log_squares: Array, log_variance: Array, log_total: Array) -> Array:
        """The log of the bound, from the logs of K c², of v and of W."""
        logs = safe_log(jnp.stack(self)).clip(-1e30)
        lift, variance = (log_add(twice - log_total, once) for twice, once in logs)
        return log_add(log_squares + lift, log_variance + variance) - log_total


class Cuts:
    """The law of the smallest kept atom, through a time T.

    For a CRM, T is its tail. Pitman-Yor is a gamma process of a random height M: there T is
    log(1 + d · tail) / d, and M given T is a gamma variate of relative variance `spread`.
    """

    def __init__(self, question: Question) -> None:
        representation = question.subject
        self.level = jnp.maximum(question.level, 1.0)
        self.process, self.time, self.spread = (
            representation.process,
            Delay.gamma(self.level),
            real(0.0),
        )
        self.random_height = representation._of_shares
        if self.random_height:
            d = real(representation.process.discount)
            a = (
                representation.process.concentration + pick(1e-8, 1e-5) * d
            )  # at 0, T would be infinite
            self.process, self.time = unit_gamma(d), Delay(self.level, a, d)
            self.spread = d / (a + self.level * d)
        self.invert: Function = self.process._invert
        self.sizes = sizes = Sizes(self.process)
        self.size_moments = self.weight_moments = self._moments(sizes.at)
        if question.normalized and self.process._upper < math.inf:
            self.weight_moments = self._moments(self.process._log_weight)

    def _moments(self, log_size: Function) -> Function:
        """x ↦ the logs of the first two moments below x, stacked so that they compile once."""

        def tails(power: Array, table: Sequence[Array] = ()) -> Tails:
            return Tails(lambda x: self.process._log_rate(x) + power * log_size(x), edges, table)

        powers = real(np.array([1, 2]))
        edges = self.process._edges()
        tables = jax.vmap(lambda power: tails(power).table)(powers)  # outside the callers' loops
        return lambda x: jax.vmap(lambda *given: tails(*given).below(x))(powers, tables)

    def tabulate(self, checks: list[Array]) -> None:
        """Prepare the inverse of the tail for many calls, up to a time that is passed with a chance
        under 1e-300."""
        log_tail = self._tail_and_height(log((4 * self.level + 800) / self.time.rate))[0]
        self.invert = tables_up_to(log_tail, checks)(self.invert, self.process._curve)

    def at(self, log_time: Array) -> Cut:
        log_tail, log_height = self._tail_and_height(log_time)
        return Cut(self.invert(log_tail), log_tail, log_height)

    def _tail_and_height(self, log_time: Array) -> tuple[Array, Array]:
        log_tail = jnp.clip(log_time, LOG_START, pick(60.0, 30.0))
        log_height = 0 * log_time
        if self.random_height:
            # Later than this, the shares are those of the stable process.
            level, a, d, _ = self.time
            latest = log(log(level) + pick(18.0, 10.0)) - log(d + tiny())
            log_time = jnp.where(log_tail < latest, log_tail, latest)
            growth = d * jnp.exp(log_time)
            log_tail = log_time + log_exprel(growth)
            log_height = log(a + level * d) - growth
        return log_tail, log_height

    def log_moments(self, cut: Cut, of_weights: bool = False) -> list[Array]:
        """log μ and log v, at the mean height."""
        moments = self.weight_moments if of_weights else self.size_moments
        return list(cut.log_height + moments(cut.x))


def _cells(cuts: Cuts, log_least: Array) -> tuple[Array, Array]:
    """The log chance that another kept atom lies in each cell, or lastly above them all, and the
    log sizes of the cells' upper edges. The chances are differences of the tail, so an atom that is
    rounded up to its edge is never smaller in law."""
    edges = log_least + real(CELLS)
    tails = jnp.maximum(cuts.process._log_tail()(cuts.sizes.coordinate(edges)[0]), -1e20)
    inside = tails[:-1] + log1mexp(jnp.minimum(jnp.diff(tails), -eps()))
    return jax.nn.log_softmax(jnp.append(inside, tails[-1])), edges[1:]


def _gains(log_sizes: Array, log_c: Array) -> Array:
    """What an atom gains by being raised, √(θ² + c²) - θ, for each c and each θ."""
    return jnp.exp(2 * log_c[..., None] - log_add(raised(log_sizes, log_c), log_sizes))


def _log_mean_square(cuts: Cuts, log_least: Array, log_mass: Array) -> Array:
    """A majorant of log E c², given the logs of ε and of the mean of μ.

    c > x only if the gains at x sum to under μ. Chernoff's inequality bounds the chance of that.
    """
    others, spread = cuts.level - 1, cuts.spread
    log_chances, log_sizes = _cells(cuts, log_least)
    chances = jnp.exp(log_chances)
    log_sizes = jnp.append(log_least, log_sizes) - log_mass  # from here on, in units of μ

    def gains_at(log_c: Array) -> tuple[Array, Array]:
        """The gain of the smallest atom, and that of an atom in each cell."""
        gains = _gains(log_sizes, log_c)
        return gains[..., 0], jnp.concatenate([gains[..., 1:], 0 * gains[..., :1]], axis=-1)

    typical = log_lift(log_sizes, jnp.append(1.0, others * chances[:-1]), real(0.0))
    gains = gains_at(typical)[1]
    variance = jnp.sum(chances * (gains - jnp.sum(chances * gains)) ** 2)
    width = jnp.sqrt(others * variance + spread + 1e-8)

    most = math.log(MOST_HEIGHT) if cuts.random_height else 0.0
    reach = (most + log_add(real(most), math.log(2) + log_sizes[0])) / 2 - typical + width
    growth = log1p(reach / width)
    places = real(np.linspace(0, 1, STEPS + 1))
    log_x = typical + reach * places * exprel(growth * places) / exprel(growth)

    (least, gains) = gains_at(log_x[:-1])
    tilts = real(TILTS[:, None]) / width
    tilts = tilts / (1 + 1.01 * tilts * spread)  # beyond 1 / spread, μ has no exponential moment
    exponents = -tilts[..., None] * gains
    lost = -jnp.sum(chances * expm1(exponents), axis=-1)
    near_one = log1p(-jnp.where(lost < 0.5, lost, 0.0))
    log_means = jnp.where(lost < 0.5, near_one, log_sum(log_chances + exponents))
    logs = tilts * (log1prel(-tilts * spread) - least) + others * log_means
    logs = jnp.clip(logs, -1e4, 1e4)  # the rounding of larger ones could overflow the softmax
    log_exceeds = jnp.sum(jax.nn.softmax(-logs / SOFTNESS, axis=0) * logs, axis=0)

    rises = 2 * log_x[:-1] + log(jnp.expm1(2 * jnp.diff(log_x)) + tiny())
    return 2 * log_mass + log_sum(jnp.append(2 * typical, rises + log_exceeds))


def _log_laplace_of_total(
    cuts: Cuts, table: Function, cut: Cut, log_moments: list[Array], log_z: Array
) -> Array:
    """A majorant of log E exp(-t W) at z = t ε, where W is the kept total plus μ. The moments are
    those of the dropped weights at a height of 1."""
    log_least = cuts.process._log_weight(cut.x)
    (log_mass, log_variance) = log_moments
    z = safe_exp(log_z)
    # μ and v pin down the dropped atoms' part of ψ up to t = 1 / ε. Beyond, no atom is below ε.
    log_near = -log_add(-2 * log_z, real(0.0)) / 2
    near, log_t = jnp.exp(log_near), log_near - log_least
    concave = near * exp_remainder(-near, 2) * jnp.exp(log_variance - log_mass - log_least)
    dropped = safe_exp(log_t + log_mass - cut.log_tail) * (1 - concave)
    lost = jnp.clip(safe_exp(table(log_t) - cut.log_tail) - dropped, 0.0, 1 - pick(1e-12, 1e-5))
    diffuse = safe_exp(log_z - log_least + log_mass + cut.log_height)
    kept = (cuts.level - 1) * (log1p(-lost) - (z - near)) - z
    return kept - diffuse * log1prel(diffuse * cuts.spread)


def log_majorant(question: Question) -> Array:
    """The log of a bound on the total-variation error. It is at least the mean of
    `compensated_draws`."""
    cuts, terms = Cuts(question), Terms.of(question)
    table = cuts.process._laplace_table() if question.normalized else None

    def given(parts: tuple[Cut, Array, Array]) -> Integral:
        cut, log_mass, log_variance = parts
        log_squares = log(cuts.level) + _log_mean_square(cuts, cuts.sizes.at(cut.x), log_mass)
        if table is None:
            log_bound = terms.log_bound(log_squares, log_variance, real(0.0))
            return Integral.exact(jnp.minimum(log_bound, 0.0))
        log_least = cuts.process._log_weight(cut.x)
        moments = list(cuts.weight_moments(cut.x))

        # 1 / W^k is the integral of t^k exp(-t W) over log t, for k = 1 and 2.
        def log_f(log_z: Array) -> Array:
            numerator = terms.log_bound(log_squares, log_variance, log_least - log_z)
            return numerator + _log_laplace_of_total(cuts, table, cut, moments, log_z)

        latest = -log_add(log(cuts.level), log_mass - log_least)
        centre = jnp.clip(log_least - cuts.process._knee(), latest - cuts.level / 2, latest)
        return integrate(log_f, Axis(centre, KNEE_WIDTH))

    def log_f(log_time: Array) -> Integral:
        cut = cuts.at(log_time)
        return each(given, (cut, *cuts.log_moments(cut))).times(cuts.time.log_density(log_time))

    # A majorant can afford to include the quadrature's own error, where rounding keeps that large.
    total = integrate(log_f, cuts.time.axis(), pick(1e-5, 5e-5))
    excess = jax.lax.stop_gradient(total.log_error - total.log_value)
    value = total._replace(log_error=total.log_error - math.log(LEEWAY)).resolved()
    value += softplus(excess)
    return jnp.where(question.n == 0, -jnp.inf, jnp.where(question.level < 1, 0.0, value))


def compensated_draws(question: Question, tuned: bool, levels: Extent) -> Steered:
    """Draws whose mean bounds the error. Each simulates the kept atoms, and gives the bound given
    them.

    Unless the level is whole, it is a mean over the two nearest numbers of atoms.
    """
    cuts, terms = Cuts(question), Terms.of(question)
    whole, slots = levels.whole, levels.slots
    checks: list[Array] = []
    if tuned:
        cuts.tabulate(checks)
    count = jnp.floor(jax.lax.stop_gradient(cuts.level))
    counts = count + np.arange(2 - whole)[:, None]
    slot = np.arange(slots)
    kept = slot < counts[..., None]
    others = jnp.maximum(counts - 1, 1.0)
    chances = real(1.0) if whole else jnp.stack([count + 1 - cuts.level, cuts.level - count])

    def log_terms(keys: Array, z: Array) -> Array:
        # The first arrival comes at a share 1 - exp(-`lead`) of the last. Slot 0 has the last, slot
        # 1 the first, and the others lie evenly between them.
        log_time = z[0]
        cut = cuts.at(z[0])
        lead = jnp.exp(z[1].clip(LOG_START, 10.0))
        if cuts.random_height:
            shift = variates.log_gamma_over_shape(keys[0], cuts.spread, log_time.shape)
            cut = cut._replace(log_height=cut.log_height + shift)
        first = -jnp.expm1(-lead)[:, None]
        between = variates.uniform(keys[1], (len(lead), slots))
        shares = first + (1 - first) * jnp.where(slot > 1, between, 0.0)
        x = cuts.invert(cut.log_tail[:, None] + log(shares))
        x = jnp.where(kept & (slot > 0), x, cut.x[:, None])
        (log_mass, log_variance) = cuts.log_moments(cut)
        log_total = real(0.0)
        log_squares = log(cuts.level) + 2 * log_lift(cuts.sizes.at(x), real(kept), log_mass)
        if question.normalized:
            log_kept = log_sum(cuts.process._log_weight(x), kept)
            log_total = log_add(log_kept, cuts.log_moments(cut, of_weights=True)[0])
        logs = jnp.minimum(terms.log_bound(log_squares, log_variance, log_total), 0.0)
        logs += log(others) + z[1] - others * lead
        return log_sum(logs.T, chances) + cuts.time.log_density(log_time)

    centre, width = jax.lax.stop_gradient(cuts.time.axis())
    scales = jnp.stack([width * (0.22 if tuned else 0.75), real(0.7)])
    return Steered(log_terms, jnp.stack([centre, -log(count)]), scales, question.level < 1, checks)
