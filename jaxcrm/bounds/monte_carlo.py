"""Monte Carlo estimates of the bounds, in constant memory, on one device or many."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from ..arguments import checks
from ..arguments.batching import over_batch
from ..arguments.conditions import is_valid
from ..backend.compiling import compiled_sum
from ..likelihoods import Likelihood
from ..numerics.autodiff import forward_differentiated
from ..numerics.averages import BLOCK, Division, Draws, average, block_sums
from ..numerics.importance import Histogram, fitted
from ..numerics.precision import nan_unless, real
from ..numerics.quadrature import Axis
from ..numerics.steered import Steered
from ..numerics.unconstrained import Unconstrained
from ..representations.superposition import Superposition
from .compensated import compensated_draws
from .hyperprior import Hyperprior
from .kept import Extent
from .meanings import DISTANCE, SHARE, TRAITS
from .normalized_draws import race_of, share_draws
from .plain_draws import bound_draws, miss_draws
from .question import Question, Subject, ask

# About what a superposition's table and draws hold, for each member of a batch.
NUMBERS_OF_A_TABLE = 2**14


class Estimate(NamedTuple):
    """A Monte Carlo estimate and its standard error."""

    value: Array
    stderr: Array


class _Job(NamedTuple):
    """Whether it is the chance of a miss that is estimated, and what is known of the level."""

    miss: bool
    levels: Extent


def _source(question: Question, job: _Job, tuned: bool = True) -> Draws | Steered:
    if isinstance(question.subject, Hyperprior):
        return _hyperprior_draws(question, job)
    if question.meaning is DISTANCE:
        return compensated_draws(question, tuned, job.levels)
    if question.subject._of_shares:
        return _draws_by_height(question, job) if job.miss else bound_draws(question, tuned)
    if (
        question.normalized
        and tuned
        and not job.miss
        and isinstance(question.subject, Superposition)
    ):
        return share_draws(question)
    if question.normalized:
        return race_of(question if job.miss else question._replace(n=real(1.0)), tuned, job.levels)
    return (miss_draws if job.miss else bound_draws)(question, tuned)


def _one_draw(key: Array, question: Question, job: _Job) -> Array:
    """The log of one draw, for a process that is itself random and so is not worth tuning a
    proposal to."""
    source = _source(question, job, tuned=False)
    if isinstance(source, Steered):
        return source.draw(key, 1, source.centres, 0)[0][0]
    return source(key, 1)[0]


def _draws_by_height(question: Question, job: _Job) -> Draws:
    def one(key: Array) -> Array:
        height_key, race_key = jax.random.split(key)
        member = question._replace(subject=question.subject._draw_series(height_key))
        return _one_draw(race_key, member, job)

    return lambda key, count: jax.vmap(one)(jax.random.split(key, count))


def _hyperprior_draws(question: Question, job: _Job) -> Draws:
    # The bound comes from the priors' tails, so the proposals are their square roots.
    def tempered(law: Unconstrained) -> Histogram:
        (mode, width) = law.frame()
        log_density = law.log_density()
        return fitted(lambda z: log_density(z) / 2, Axis(mode, 3 * width), defensive=0.0)

    prior = question.subject
    proposals = [tempered(law) for law in lax.stop_gradient(prior)._laws().values()]
    log_priors = [law.log_density() for law in prior._laws().values()]

    def one(key: Array) -> Array:
        keys = jax.random.split(key, len(proposals) + 1)
        z, log_proposals = zip(
            *(p.sample(keys[i], ()) for i, p in enumerate(proposals)), strict=True
        )
        member = prior._at(jnp.stack(z))
        value = _one_draw(keys[-1], question._replace(subject=member), job)
        value += sum(log_prior(z[i]) - log_proposals[i] for i, log_prior in enumerate(log_priors))
        return nan_unless(is_valid(member), value)

    return lambda key, count: jax.vmap(one)(jax.random.split(key, count))


@functools.partial(compiled_sum, static=(0, 1))
def _sums(job: _Job, division: Division, key: Array, question: Question, blocks: Array) -> Array:
    """`block_sums` for each member of the batch."""
    cost = job.levels.cost_of_a_draw()
    source_of = functools.partial(_source, job=job)
    sums_of = forward_differentiated(functools.partial(block_sums, source_of, division, cost))

    def checked(question: Question) -> Array:
        sums = sums_of(key, question, blocks)
        if job.miss or question.meaning is not SHARE:  # no data use no atoms
            sums = jnp.where(question.n == 0, 0.0, sums)
        return nan_unless(question.is_valid(), sums)

    tabulates = job.miss and question.normalized and isinstance(question.subject, Superposition)
    return over_batch(checked, question, numbers=NUMBERS_OF_A_TABLE * tabulates)


def _estimate(
    miss: bool, key: Array, question: Question, draws: int, mesh: Mesh | None, progress: bool
) -> Estimate:
    draws = checks.whole("draws", draws, least=2)
    mesh = None if mesh is None else checks.mesh_of(mesh)
    if progress:
        checks.concrete("With progress=True, every argument", (key, question), "the bar runs here")
    job = _Job(miss, Extent.of(question))
    crowded = question.meaning is not TRAITS and job.levels.members > BLOCK
    block = BLOCK // 8 if crowded else BLOCK  # one block of every member must fit in memory

    def sums_of(division: Division, key: Array, blocks: np.ndarray) -> Array:
        return _sums(job, division, key, question, blocks)

    estimate = Estimate(*average(sums_of, key, draws, block, mesh, progress))
    question.report(estimate.value)
    return estimate


def estimate_bound(
    key: Array,
    representation: Subject,
    likelihood: Likelihood,
    n: ArrayLike,
    level: ArrayLike,
    *,
    draws: int,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Estimate:
    """Estimate `bound` by importance sampling, without bias in the value or in its gradient.

    The level may be any real number, and has a gradient. For `Categorical`, a series simulates its
    kept atoms, and only interpolates between levels 0, 1 and 2, where it differs from `bound`.

    For `Compensated` it simulates them too, and the level may not be traced by `jit` or `vmap`. It
    estimates the bound of which `bound` is a majorant, so it is somewhat lower, and as valid.

    Args:
        key: A JAX random key. The next four arguments are those of `bound`.
        draws: The number of draws. Memory does not depend on it.
        mesh: Devices to share the draws. The estimate is the same, up to rounding, on any number.
        progress: Show a progress bar. Not under `jit`.

    Example:
        >>> process, key = crm.GammaProcess(1, 2), jax.random.key(0)
        >>> estimate = crm.estimate_bound(key, process, crm.Poisson(), 5, 40, draws=10_000)
        >>> print(f"{estimate.value:.1e}")
        2.5e-07
    """
    key = checks.random_key(key)
    return _estimate(False, key, ask(representation, likelihood, n, level), draws, mesh, progress)


def miss_probability(
    key: Array,
    representation: Subject,
    likelihood: Likelihood,
    n: ArrayLike,
    level: ArrayLike,
    *,
    draws: int,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Estimate:
    """Estimate the chance that n observations use an atom that the truncation drops.

    It also bounds the total-variation error, and is at most `truncation_error`. For a superposition
    that is not normalized the two are equal, and nothing is random. The arguments are those of
    `estimate_bound`.

    `Compensated` keeps the dropped mass, so for it this is `estimate_bound`: a bound on the chance
    that its observations differ from those of the whole measure.
    """
    key = checks.random_key(key)
    return _estimate(True, key, ask(representation, likelihood, n, level), draws, mesh, progress)
