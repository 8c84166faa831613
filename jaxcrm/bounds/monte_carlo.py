"""Monte Carlo estimates of the bounds, in constant memory, on one device or many."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from ..backend.autodiff import forward_differentiated
from ..backend.buckets import level_bucket
from ..backend.compiling import broadcasting, compiled
from ..backend.devices import on_every_device
from ..backend.effort import WIDE
from ..backend.fusion import settled
from ..backend.members import WIDE as WIDE_NUMBERS
from ..backend.members import reduce_terms, static_bound
from ..backend.platforms import CPU, known_platform
from ..backend.precision import nan_unless, real, tiny
from ..inputs import arguments
from ..inputs.batching import batch_shape, over_batch
from ..inputs.checked import is_valid
from ..inputs.progress import Progress
from ..likelihoods import Likelihood
from ..numerics.importance import Histogram, fitted
from ..numerics.quadrature import Axis
from ..numerics.special import below_peak
from ..numerics.unconstrained import Unconstrained
from ..representations.superposition import Superposition
from .compensated import compensated_draws
from .hyperprior import Hyperprior
from .kept import Levels
from .meanings import DISTANCE, SHARE, TRAITS
from .normalized_draws import race_of, share_draws
from .plain_draws import Draws, bound_draws, miss_draws
from .question import Question, Subject, ask
from .steered import Steered

# Block i always uses the key fold_in(key, i), whichever device or call it falls to.
BLOCK = 1024
PROGRESS_STEPS = 50
# An accelerator simulates up to so many kept atoms in one step, and so many count as one draw.
MOST_SLOTS, ATOMS_OF_A_DRAW = 512, 16
# What the quadratures behind a superposition's table hold, for each member of a batch.
NUMBERS_OF_A_TABLE = 2**20


class Estimate(NamedTuple):
    """A Monte Carlo estimate and its standard error."""

    value: Array
    stderr: Array


class _Job(NamedTuple):
    miss: bool
    levels: Levels
    block: int
    mesh: Mesh | None
    most_blocks: int  # for one device in one call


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
    """For a process that is itself a draw, and so repays no tuning."""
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
        (mode, width), log_density = law.frame(), law.log_density()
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


@broadcasting()
def _merge(sums: Array) -> Array:
    """Add up rows of (log scale, Σ value, Σ value²), with values as multiples of the scale."""
    log_scale, factors = below_peak(lax.stop_gradient(sums[..., 0]))
    first, second = (jnp.sum(sums[..., power] * factors**power, axis=-1) for power in (1, 2))
    return jnp.stack([log_scale, first, second], axis=-1)


@functools.partial(compiled, static=(0,), effort=WIDE)
def _sums(job: _Job, key: Array, question: Question, blocks: Array) -> Array:
    """Sums over the blocks from `blocks[0]` up to `blocks[1]`; the last has `blocks[2]` draws."""
    tabulates = job.miss and question.normalized and isinstance(question.subject, Superposition)
    devices, numbers = 1 if job.mesh is None else job.mesh.size, NUMBERS_OF_A_TABLE * tabulates
    members = min(math.prod(batch_shape(question)), WIDE_NUMBERS // max(numbers, 1))

    def share(device: ArrayLike, key: Array, question: Question, blocks: Array) -> Array:
        source, first, (_, stop, last_size) = _source(question, job), blocks[0] + device, blocks
        trials = (source.trials, source.centres) if isinstance(source, Steered) else (0, None)

        def sums(step: Array, centres: Any) -> tuple[Array, Any]:
            block = jnp.where(step < 0, step, first + step * devices)
            own = jax.random.fold_in(key, block)
            if isinstance(source, Steered):
                logs, centres = source.draw(own, job.block, centres, step)
            else:
                logs = source(own, job.block)
            used = (block < stop - 1) | (jnp.arange(job.block) < last_size)
            log_scale, values = below_peak(settled(jnp.where(used, logs, -jnp.inf)))
            return jnp.stack([log_scale, values.sum(), (values**2).sum()]), centres

        count, nothing = -((first - stop) // devices), real(np.array([-np.inf, 0, 0]))
        size = job.block * members * max(job.levels.slots // ATOMS_OF_A_DRAW, 1)
        return reduce_terms(sums, _merge, nothing, count, job.most_blocks, size, trials)

    @forward_differentiated
    def member(key: Array, question: Question, blocks: Array) -> Array:
        if job.mesh is None:
            return share(0, key, question, blocks)
        return _merge(on_every_device(job.mesh, share, key, question, blocks))

    def checked(question: Question) -> Array:
        sums = member(key, question, blocks)
        if job.miss or question.meaning is not SHARE:  # no data use no atoms
            sums = jnp.where(question.n == 0, 0.0, sums)
        return nan_unless(question.is_valid(), sums)

    return over_batch(checked, question, numbers=numbers)


@compiled
def _summarize(sums: Array, draws: float) -> Estimate:
    scale, mean = jnp.exp(lax.stop_gradient(sums[..., 0])), sums[..., 1] / draws
    variance = sums[..., 2] / draws - mean**2
    spread = jnp.where(variance <= 0, 0.0, jnp.sqrt(jnp.maximum(variance, tiny()) / (draws - 1)))
    return Estimate(scale * mean, scale * spread)


def _levels(question: Question) -> Levels:
    if question.meaning is TRAITS:
        return Levels(True, 0)
    level, every_atom = question.level, question.meaning is DISTANCE
    whole = not arguments.is_traced(level) and bool(np.all(level == np.round(level)))
    if arguments.is_traced(level):  # outside `jit`, a gradient leaves the value known
        level = lax.stop_gradient(level)
    if every_atom:  # nearby levels share one compiled program
        arguments.concrete("level", level, "the kept atoms of Compensated are all simulated")
        return Levels(whole, level_bucket(np.max(level, initial=0) + (not whole)))
    if arguments.is_traced(level) or known_platform() == CPU:  # its loop needs no bound
        return Levels(whole, 0)
    slots = level_bucket(np.max(level, initial=0) + 2 * (not whole))
    return Levels(whole, slots if slots <= MOST_SLOTS else 0)


def _estimate(
    miss: bool, key: Array, question: Question, draws: int, mesh: Mesh | None, progress: bool
) -> Estimate:
    draws = arguments.whole("draws", draws, least=2)
    crowded = question.meaning is not TRAITS and math.prod(batch_shape(question)) > BLOCK
    block = BLOCK // 8 if crowded else BLOCK  # one block of every member must fit in memory
    count, last_size = -(-draws // block), (draws - 1) % block + 1
    if count >= 2**31:
        raise ValueError(f"draws must be under 2e12, got {draws}. Average several runs.")
    calls = min(PROGRESS_STEPS, count // 32 + 1) if progress else 1
    devices = 1 if mesh is None else arguments.mesh_of(mesh).size
    job = _Job(miss, _levels(question), block, mesh, static_bound(-(-count // (calls * devices))))

    def run(start: int, stop: int) -> Array:
        blocks = np.array([start, stop, last_size if stop == count else block], np.int32)
        return _sums(job, jax.random.clone(key) if progress else key, question, blocks)

    if not progress:
        sums = run(0, count)
    else:
        arguments.concrete(
            "With progress=True, every argument", (key, question), "the bar runs here"
        )
        parts = []
        with Progress(True, draws, "draw") as bar:
            for start, stop in itertools.pairwise(count * i // calls for i in range(calls + 1)):
                parts.append(jax.block_until_ready(run(start, stop)))
                bar.update(stop * block, draws)
        sums = _merge(jnp.stack(parts, axis=len(batch_shape(question))))
    estimate = _summarize(sums, float(draws))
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
    key = arguments.random_key(key)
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
    key = arguments.random_key(key)
    return _estimate(True, key, ask(representation, likelihood, n, level), draws, mesh, progress)
