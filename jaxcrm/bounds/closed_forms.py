"""The paper's closed-form bounds, corrected as `docs/corrections.md` explains. One table."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from ..arguments.batching import over_batch
from ..arguments.checks import is_traced
from ..backend.compiling import compiled
from ..likelihoods import (
    Bernoulli,
    Categorical,
    Likelihood,
    NegativeBinomial,
    OddsBernoulli,
    Poisson,
)
from ..numerics.autodiff import forward_differentiated
from ..numerics.delay import Delay
from ..numerics.elementary import softplus
from ..numerics.precision import nan_unless, real
from ..numerics.quadrature import Axis, integrate
from ..numerics.special import (
    exprel,
    gamma_ratio_gap,
    lambert_w,
    log1prel,
    log_box_cox,
    log_rising,
    safe_exp,
)
from ..processes.beta import BetaProcess
from ..processes.beta_prime import BetaPrimeProcess
from ..processes.gamma import GammaProcess
from ..processes.lomax import LomaxProcess
from ..representations.base import Representation
from ..representations.bondesson import Bondesson
from ..representations.decoupled_bondesson import DecoupledBondesson
from ..representations.exchangeable import Exchangeable
from ..representations.inverse_levy import InverseLevy
from ..representations.power_law import PowerLaw
from ..representations.rejection import Rejection
from ..representations.size_biased import SizeBiased
from .hyperprior import Hyperprior
from .lattice import log_prior_mean
from .question import Question, Subject, ask


class Symbols(NamedTuple):
    """The paper's letters. `a` is the rate λ or the concentration α, and `s` the failures."""

    g: Array
    a: Array
    d: Array
    xi: Array
    s: ArrayLike
    n: Array
    k: Array
    log_c: Array
    split: bool


def _geometric(v: Symbols, step: ArrayLike = 1.0) -> Array:
    return jnp.exp(-v.k * jnp.log1p(step / v.xi))


def _lomax(v: Symbols) -> Array:
    w = lambert_w(1 / (3 * v.g * v.a * jnp.maximum(v.a, np.e)))
    return 2 * v.n * v.g * (1 + 1 / (3 * v.g * v.a)) / jnp.expm1(v.k * w)


def _bondesson(v: Symbols) -> Array:
    return v.n * v.g * _geometric(v) * (v.a / (v.a + 1) if v.split else 1.0)


def _odds_bondesson(v: Symbols) -> Array:
    above = jnp.where(v.a > 1, v.a, 2.0)
    below = jnp.where(v.a < 1, v.a, 0.5)
    factor = jnp.select(
        [v.a > 1, v.a < 1],
        [
            above / (above - 1) * _geometric(v),
            below * np.pi / jnp.sin(np.pi * below) * _geometric(v, below),
        ],
        (1 + v.k / (1 + v.xi)) * _geometric(v),
    )
    return v.n * v.g * factor


def _rejection(v: Symbols, undiscounted: Array, first_round: Array) -> Array:
    d = jnp.where(v.d > 0, v.d, 0.5)
    p = (1 - d) / d
    log_moment = gammaln(jnp.where(v.k > p, v.k - p, 1.0)) - gammaln(jnp.maximum(v.k, p))
    late = safe_exp(v.log_c - jnp.log1p(-d) + p * (v.log_c - jnp.log(d)) + log_moment)
    discounted = v.n * jnp.where(v.k > p, jnp.minimum(late, first_round), first_round)
    return jnp.where(v.d > 0, discounted, undiscounted)


def _gamma_rejection(v: Symbols) -> Array:
    lambert = 2 * v.n * v.g / jnp.expm1(v.k * lambert_w(1 / (3 * v.g * v.a)))
    v = v._replace(log_c=v.log_c - v.d * jnp.log(v.a))
    return _rejection(v, lambert, _gamma_size_biased(v._replace(n=real(1.0), k=real(0.0))))


def _beta_rejection(v: Symbols) -> Array:
    c = v.g * jnp.where(v.d > 0, 1.0, v.a)
    return _rejection(v, 2 * v.n * c * jnp.exp(-v.k * lambert_w(1 / (3 * c))), v.g)


def _gamma_size_biased(v: Symbols) -> Array:
    log_growth = log_box_cox(jnp.log(v.n / (v.a + v.k)), v.d)
    return v.g * v.a * jnp.exp(v.d * jnp.log1p(v.k / v.a) + log_growth)


def _beta_size_biased(v: Symbols) -> Array:
    """γ Γ(α+1) / Γ(α+d) · (H((K+N)s) - H(Ks)) / d, with H(m) = Γ(α+d+m) / Γ(α+m)."""
    gap = gamma_ratio_gap(v.a + v.d + v.k * v.s, v.d, v.n * v.s)
    return v.g * jnp.exp(log_rising(v.a + v.d, 1 - v.d)) * gap


def _power_law(v: Symbols) -> Array:
    return v.n * v.g * jnp.exp(Delay(v.k, v.a + v.d, v.d).log_laplace(1 - v.d))


def _odds_power_law(v: Symbols) -> Array:
    return v.a / (v.a - 1) * _power_law(v._replace(a=real(1.0)))


def _dirichlet_decoupled(v: Symbols) -> Array:
    # The paper's free parameter r in (0, 1] is best at the root of (K+2) r² - b r - c ξ.
    c = v.g * v.a
    b = c * (v.k + 1) - 2 * v.xi
    root = jnp.sqrt(b * b + 4 * (v.k + 2) * c * v.xi)
    r = jnp.minimum(jnp.where(b > 0, (b + root) / (2 * v.k + 4), 2 * c * v.xi / (root - b)), 1.0)
    return c / (r * (c - r)) * _geometric(v, r)


def _normalized_size_biased(v: Symbols) -> Array:
    c, growth = v.g * v.a, jnp.log1p(v.k / v.a)
    loose = (1 + growth * exprel((1 - c) * growth)) * jnp.exp(-growth)
    undiscounted = jnp.where(c == 1, log1prel(v.k / v.a), loose)
    d = jnp.where(v.d > 0, v.d, 0.5)

    def log_f(x: Array) -> Array:  # e^y y^(1-1/d) Γ(1/d, y) with y = c / d, as an integral in log s
        return x - safe_exp(x) + (1 / d - 1) * softplus(x + jnp.log(d / c))

    log_constant = integrate(log_f, Axis(jnp.log1p(jnp.maximum(1 - c, 0) / d), 2.0)).log_value
    return jnp.where(v.d > 0, safe_exp(log_constant + (d - 1) * growth), undiscounted)


def _always(representation: Any, likelihood: Any) -> Any:
    return True


def _default_proposal(representation: Any, likelihood: Any) -> Any:
    return representation.proposal is None


def _same_rounds(representation: Any, likelihood: Any) -> Any:
    rounds = Poisson() if isinstance(likelihood, Categorical) else likelihood
    return type(representation.likelihood) is type(rounds) and _failures(
        representation.likelihood
    ) == _failures(rounds)


def _failures(likelihood: Likelihood) -> ArrayLike:
    return getattr(likelihood, "failures", 1.0)


class Form(NamedTuple):
    formula: Callable[[Symbols], Array]
    holds: Callable[[Any, Any], Any] = _always
    needs: str = ""


_GAMMA, _NORMALIZED = (GammaProcess, Poisson), (GammaProcess, Categorical)
_BETA, _ODDS = (BetaProcess, Bernoulli), (BetaPrimeProcess, OddsBernoulli)
_LOMAX = Form(_lomax, lambda representation, _: representation.process.discount == 0, "discount 0")
_PROPOSAL = (_default_proposal, "the default proposal")
_ROUNDS = (_same_rounds, "rounds of the same likelihood (Poisson for Categorical)")

FORMS: dict[tuple[type, ...], Form] = {
    (InverseLevy, LomaxProcess, Poisson): _LOMAX,
    (Exchangeable, LomaxProcess, Poisson): _LOMAX,
    (Bondesson, *_GAMMA): Form(_bondesson),
    (Bondesson, *_BETA): Form(_bondesson),
    (Bondesson, *_ODDS): Form(_odds_bondesson),
    (Bondesson, *_NORMALIZED): Form(_geometric),
    (Rejection, *_GAMMA): Form(_gamma_rejection, *_PROPOSAL),
    (Rejection, *_BETA): Form(_beta_rejection, *_PROPOSAL),
    (Rejection, *_ODDS): Form(_beta_rejection, *_PROPOSAL),
    (DecoupledBondesson, *_GAMMA): Form(_bondesson),
    (DecoupledBondesson, *_BETA): Form(_bondesson),
    (DecoupledBondesson, *_ODDS): Form(_odds_bondesson),
    (DecoupledBondesson, *_NORMALIZED): Form(_dirichlet_decoupled),
    (SizeBiased, *_GAMMA): Form(_gamma_size_biased, *_ROUNDS),
    (SizeBiased, *_BETA): Form(_beta_size_biased, *_ROUNDS),
    (SizeBiased, BetaProcess, NegativeBinomial): Form(_beta_size_biased, *_ROUNDS),
    (SizeBiased, *_ODDS): Form(_beta_size_biased, *_ROUNDS),
    (SizeBiased, *_NORMALIZED): Form(_normalized_size_biased, *_ROUNDS),
    (PowerLaw, *_GAMMA): Form(_power_law),
    (PowerLaw, *_BETA): Form(_power_law),
    (PowerLaw, *_ODDS): Form(
        _odds_power_law,
        lambda representation, _: representation.process.concentration > 1,
        "a concentration above 1",
    ),
}


def _look_up(representation: Representation, likelihood: Likelihood) -> Form:
    form = FORMS.get((type(representation), type(representation.process), type(likelihood)))
    subject = f"representation {representation!r} with {likelihood!r}"
    if form is None:
        raise ValueError(f"The paper has no closed form for {subject}. Use bound, which is exact.")
    holds = form.holds(representation, likelihood)
    if not is_traced(holds) and not np.all(holds):
        raise ValueError(f"The closed form for {subject} needs {form.needs}. Use bound instead.")
    return form


@forward_differentiated
def _one_bound(question: Question) -> Array:
    representation, likelihood, n, level = question
    form = _look_up(representation, likelihood)
    process = representation.process
    a = process.rate if hasattr(process, "rate") else process.concentration
    xi = representation._free_parameter()
    symbols = Symbols(
        g=process.mass,
        a=a,
        d=process.discount,
        xi=process.mass * a if xi is None else xi,
        s=_failures(likelihood),
        n=jnp.where(n == 0, 1.0, n),
        k=level,
        log_c=process._log_height(),
        split=getattr(representation, "split", False),
    )
    value = form.formula(symbols)
    value = jnp.minimum(value, 1.0) if question.normalized else jnp.where(n == 0, 0.0, value)
    return nan_unless(question.is_valid() & form.holds(representation, likelihood), value)


@compiled
def _compiled(question: Question) -> Array:
    return over_batch(_one_bound, question)


def _log_compiled(question: Question) -> Array:
    return jnp.log(_compiled(question))


def closed_form_bound(
    representation: Subject, likelihood: Likelihood, n: ArrayLike, level: ArrayLike
) -> Array:
    """The paper's closed-form upper bound on `bound`, with its misprints corrected.

    It can be looser than `bound` by many orders of magnitude. For `Categorical` it is at most 1.
    For a `Hyperprior` it is the prior mean of the closed form.

    Raises:
        ValueError: If the paper has none for this case.
    """
    question = ask(representation, likelihood, n, level)
    if isinstance(question.subject, Hyperprior):
        return question.report(jnp.exp(log_prior_mean(_log_compiled, question)))
    _look_up(question.subject, likelihood)
    return question.report(_compiled(question))
