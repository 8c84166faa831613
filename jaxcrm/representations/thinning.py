"""The thinning series."""

import math
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution

from ..arguments.checks import scalar_distribution
from ..arguments.conditions import Condition
from ..numerics import cumulative, variates
from ..numerics.autodiff import slope_alone
from ..numerics.cumulative import Function, Tails
from ..numerics.elementary import log, log1mexp
from ..numerics.incomplete_gamma import log_gamma_cdf, log_gamma_shortfall, log_gamma_survival
from ..numerics.inversion import Prepare, unprepared
from ..numerics.precision import eps, nan_unless, real, tiny
from ..numerics.quadrature import Axis, Integral, integrate
from ..numerics.special import safe_log
from ..processes.base import Process, as_process, log_laplace_factor
from ..processes.recipes import Marks
from .counts import Marked, accept
from .dropped import Slice
from .proposals import MarkLaw, has_one_valley, mark_at, mark_law, prepared_marks, proposal_audits
from .series import Series, Walk, arrivals_of
from .sites import Latents, Site, flip_site, logistic_site

Window = tuple[Array, Array | None]


def _outside(log_f: Function, edges: Array) -> Callable[[Window], Array]:
    """(a, b) ↦ the log integral below a and above b."""
    tails = Tails(log_f, edges)

    def outside(window: Window) -> Array:
        low, high = window
        below = tails.below(low)
        return below if high is None else jnp.logaddexp(below, tails.above(high))

    return outside


def _log_rest(log_whole: Array, log_part: Array) -> Array:
    return log_whole + log1mexp(jnp.minimum(log_part - log_whole, -tiny()))


class Thinning(Series):
    """θ_k = V_k if dν/dg(V_k) >= Γ_k, with V_k ~ g, from Rosiński (1990).

    Other slots are empty, and ever more of them are, so its error falls slowly with the level.

    Args:
        process: The process.
        proposal: g, a scalar NumPyro distribution whose support holds every possible weight. The
            default is the paper's: Gamma(1-d, λ), Beta(1-d, α+d) or BetaPrime(1-d, α+d).
    """

    proposal: Distribution | None
    _first_arrival_matters = False

    def __init__(self, process: Process, proposal: Distribution | None = None) -> None:
        self.process = as_process("process", process)
        self.proposal = None if proposal is None else scalar_distribution("proposal", proposal)

    def _conditions(self) -> Iterator[Condition]:
        if self.proposal is None:
            yield from Marks.requirements(self.process)

    def _needs_audit(self) -> bool:
        return self.proposal is not None

    def _audits(self) -> list[Condition]:
        return proposal_audits(self.process, self.proposal)

    def _law(self) -> MarkLaw:
        return mark_law(self.process, self.proposal)

    def _mark(self, key: Array, arrivals: Array) -> Marked:
        return self._walk(unprepared).mark(key, arrivals)

    def _walk(self, prepare: Prepare) -> Walk:
        law = self._law()
        quantile = prepared_marks(self.process, self.proposal, prepare)

        def propose(key: Array, shape: variates.Shape) -> tuple[Marked, Array]:
            """Marks, and log w at each."""
            mark_key, range_key = jax.random.split(key)
            x = quantile(variates.logistic(mark_key, shape))
            marks = Marked(self.process._log_weight(x))
            if self.proposal is not None and self._upper < math.inf:  # some lie above the support
                log_inside = cumulative.log_total(law.log_density, law.edges)
                marks = accept(range_key, marks.log_weights, log_inside)
            return marks, law.log_ratio(x)

        def mark(key: Array, arrivals: Array) -> Marked:
            marks, log_ratio = propose(key, arrivals.shape)
            log_weights = jnp.where(jnp.exp(log_ratio) >= arrivals, marks.log_weights, -jnp.inf)
            return Marked(log_weights, marks.score, slope_alone(log_ratio))

        def between(key: Array, low: Array, high: Array) -> Marked:
            # With the arrival integrated out, acceptance is continuous in the parameters. low is 0.
            mark_key, accept_key = jax.random.split(key)
            marks, log_ratio = propose(mark_key, low.shape)
            log_chance = jnp.minimum(log_ratio - log(high), 0.0)
            kept = accept(accept_key, marks.log_weights, log_chance)
            return Marked(kept.log_weights, kept.score + marks.score)

        return Walk(mark, self._beyond, between)

    def _log_chance(self, latents: Latents) -> Array:
        law = self._law()
        return _outside(law.log_density, law.edges)(law.window(jnp.log(arrivals_of(latents))))

    def _sites(self, level: int, capacity: int) -> list[Site]:
        # Acceptance is drawn before the mark, as the other order makes the weights jump.
        kept = flip_site("kept", level, Thinning._log_chance, "log_gaps")
        return [*super()._sites(level, capacity), kept, logistic_site("marks", level)]

    def _assemble(self, latents: Latents, level: int, capacity: int) -> Array:
        law = self._law()
        log_total = cumulative.log_total(law.log_density, law.edges)
        log_chance = self._log_chance(latents)
        below = log_chance + jax.nn.log_sigmoid(latents["marks"])
        above = log_chance + jax.nn.log_sigmoid(-latents["marks"])
        log_odds = jnp.logaddexp(_log_rest(log_total, log_chance), above) - below
        low, high = law.window(jnp.log(arrivals_of(latents)))
        if high is not None:
            in_low_part = below <= Tails(law.log_density, law.edges).below(low)
            log_odds = jnp.where(in_low_part, log_odds, above - _log_rest(log_total, above))
        log_weights = self.process._log_weight(mark_at(self.process, self.proposal, log_odds))
        return self._if_one_valley(jnp.where(latents["kept"] == 1, log_weights, -jnp.inf))

    def _if_one_valley(self, value: Array) -> Array:
        if self.proposal is None:
            return value
        return nan_unless(has_one_valley(self.process, self.proposal), value)

    def _beyond(self, log_arrival: Array) -> Slice:
        law = self._law()
        low = law.window(log_arrival)[0]

        def log_fraction(x: Array) -> Array:
            return safe_log(-jnp.expm1(log_arrival - law.log_ratio(x)))

        if self.proposal is None:
            return Slice(self.process, log_fraction, cut=low)
        return Slice(self.process, log_fraction, centre=low)

    def _dropped(self, level: Array) -> Slice:
        law = self._law()
        centre = law.window(jnp.log1p(level))[0]

        def log_fraction(x: Array) -> Array:
            return log_gamma_shortfall(level, law.log_ratio(x))

        return Slice(self.process, log_fraction, centre, width=2.5)  # sharper than a knee

    def _dropped_share(self, level: Array) -> Callable[[Array], Integral]:
        process, law = self.process, self._law()

        def share(log_t: Array) -> Integral:
            edges = cumulative.with_knee(law.edges, -log_t)

            def times(log_f: Function, slope: bool) -> Function:
                return lambda x: (
                    log_f(x) + log_laplace_factor(log_t + process._log_weight(x), slope)
                )

            log_win = _outside(times(law.log_density, True), edges)
            log_lost_outside = _outside(times(law.log_density, False), edges)
            log_lost_above = Tails(times(process._log_rate, False), edges).above

            def log_f(log_u: Array) -> Array:
                # The tilt removes ∫ (1 - e^(-tθ)) min(u, w) g of the u earlier arrivals.
                low, high = window = law.window(log_u)
                between = log_lost_above(low)
                if high is not None:
                    between = _log_rest(between, log_lost_above(high))
                lost = jnp.exp(log_lost_outside(window)) + jnp.exp(between - log_u)
                log_rank = log_u + jnp.log(jnp.maximum(1 - lost, tiny()))
                return log_u + log_win(window) + log_gamma_cdf(level, log_rank)

            turn = jnp.minimum(-log_t, process._knee())
            axis = Axis(jnp.maximum(jnp.log1p(level), law.log_ratio(turn)), 4.0)
            # A very heavy tail puts log t so far out that the nodes near 1 / t are rounded.
            result = integrate(log_f, axis).no_better_than(eps() / 50 * (1 + jnp.abs(log_t)))
            return result.times(self._if_one_valley(real(0.0)))

        return share

    def _nested_integrals(self, normalized: bool) -> int:
        return 3 if normalized else 1

    def _atoms(self, level: Array) -> Array:
        log_ratio = self._law().log_ratio

        def log_kept(x: Array) -> Array:  # E min(1, Γ_K / w)
            log_w = jnp.maximum(log_ratio(x), -60.0)
            late = safe_log(level) - log_w + log_gamma_cdf(level + 1, log_w)
            return jnp.logaddexp(log_gamma_survival(level, log_w), late)

        return self._dropped(level).mass_of(log_kept)

    def _rejections(self) -> Array:
        return real(jnp.inf)
