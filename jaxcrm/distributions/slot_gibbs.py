"""A NumPyro kernel that redraws one slot of a latent site for all its rows at once."""

import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer import HMC
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import identity, is_prng_key

from ..backend.compiling import broadcasting, compiled, tracing
from ..backend.effort import BRIEF
from ..backend.unstable import HMCGibbsState, gibbs
from ..inputs.arguments import instance, is_traced
from ..numerics import variates
from .likelihood_process import LikelihoodProcess
from .rows import Rows, differ, has_counts, refusal
from .sites import is_latent, unwrapped

# Every entry of a site becomes this, for good, once its rows have proved not to be independent,
# or its start impossible.
BROKEN = -1
# A random walk's steps and counts stay under this, so that their sums fit in 32 bits.
MOST_COUNT = 2**30


def _moves(key: Array, rows: Rows, value: Array) -> tuple[Array, Array]:
    """By pass, row and slot: what is added to a count, and to the log odds of accepting that.

    Barker's rule accepts, which for two values is the Gibbs draw. A bounded count proposes any
    other value. An unbounded one proposes a draw from its prior, and then a step of a walk whose
    heavy tail suits counts of any size.
    """
    shape = (2 if rows.largest is None else rows.largest, *value.shape)
    if rows.largest == 1:
        return jnp.ones(shape, int), variates.logistic(key, shape)
    keys = jax.random.split(key, 3)
    odds = variates.logistic(keys[0], shape)
    if rows.largest is not None:
        return jax.random.randint(keys[1], shape, 1, rows.largest + 1), odds
    prior = LikelihoodProcess(rows.law.likelihood, rows.law.log_weights, per_slot=True)
    prior = prior.expand(rows.shape)
    draws = prior.sample(keys[1])
    ratios = prior.log_prob(value.reshape(rows.shape)) - prior.log_prob(draws)
    sizes, signs = variates.uniform(keys[2], shape)
    steps = jnp.minimum(1 / sizes, MOST_COUNT - 1).astype(int) * jnp.where(signs < 0.5, 1, -1)
    shifts = jnp.stack([draws.reshape(value.shape) - value, steps])
    return shifts, odds.at[0].add(ratios.reshape(value.shape))


def _trades(key: Array, rows: Rows) -> Array:
    """By step and slot: a pair and a triple for each slot, which a row may flip together.

    A row cannot trade a feature for its copy, or for its two parts, one slot at a time. Slots are
    picked by the roots of their weights, so that rare features get a turn and empty slots few. The
    rows have no say in that, so each proposal is symmetric.
    """
    log_weights = rows.law.log_weights.reshape(-1, rows.law.log_weights.shape[-1]).max(0)
    sizes = np.tile([2, 3], rows.slots)[:, None]
    times = jnp.log(variates.exponential(key, (len(sizes), rows.slots))) - log_weights / 2
    return jnp.argsort(jnp.argsort(times)) < sizes


def _steps(key: Array, rows: Rows, value: Array) -> list[Array]:
    """By step: the slots that it changes, and each row's shift and odds, as in `_moves`."""
    move_key, trade_key, odds_key = jax.random.split(key, 3)
    moves = [jnp.swapaxes(x, 1, 2).reshape(-1, len(value)) for x in _moves(move_key, rows, value)]
    steps = [jnp.tile(jnp.eye(rows.slots, dtype=bool), (len(moves[0]) // rows.slots, 1)), *moves]
    if rows.largest != 1 or rows.slots == 1:
        return steps
    slots = _trades(trade_key, rows)
    shape = (len(slots), len(value))
    trades = [slots, jnp.ones(shape, int), variates.logistic(odds_key, shape)]
    return [jnp.vstack(parts) for parts in zip(steps, trades, strict=True)]


@broadcasting()
def sweep(key: Array, rows: Rows, value: Array) -> Array:
    """The first step and the last change nothing. One finds the rows' terms, and the other checks
    that those which each row has kept since are still its own."""
    start = value.reshape(-1, rows.slots)
    steps = [jnp.pad(x, [(1, 1), (0, 0)]) for x in _steps(key, rows, start)]

    def step(carry: tuple[Array, Array, Array], given: Any) -> tuple[Any, None]:
        (counts, terms, _), (slots, shift, odds) = carry, given
        new = counts + (slots * shift[:, None]).astype(counts.dtype)
        if rows.largest is None:
            new = jnp.where((new >= 0) & (new < MOST_COUNT), new, counts)
        else:
            new %= rows.largest + 1
        proposed = rows(new)
        accepted = (shift == 0) | (proposed.sum(0) + odds > terms.sum(0))
        counts = jnp.where(accepted[:, None], new, counts)
        return (counts, jnp.where(accepted, proposed, terms), terms), None

    terms = jnp.zeros_like(jax.eval_shape(rows, start))
    counts, fresh, kept = lax.scan(step, (start, terms, terms), steps)[0]
    broken = jnp.any(differ(fresh, kept)) | jnp.all(value == BROKEN)
    return jnp.where(broken, BROKEN, counts).reshape(value.shape)


class SiteState(NamedTuple):
    z: dict[str, Array]
    rng_key: Array


class _OneSite(MCMCKernel):
    """A block of NumPyro's `Gibbs`, which passes the other sites among the model's keywords."""

    sample_field = "z"

    def __init__(self, model: Callable[..., Any]) -> None:
        self.model = model

    def init(self, rng_key: Array, num_warmup: int, init_params: Any, *_: Any) -> SiteState:
        return SiteState({name: jnp.asarray(x, int) for name, x in init_params.items()}, rng_key)

    def sample(self, state: SiteState, model_args: Any, model_kwargs: Any) -> SiteState:
        ((name, value),), (key, later) = state.z.items(), jax.random.split(state.rng_key)
        rows = Rows(self.model, model_args, model_kwargs, name, value)
        return SiteState({name: sweep(key, rows, value)}, later)

    def refresh(self, state: SiteState, *_: Any) -> SiteState:
        return state

    def wrap_model(self, wrapper: Callable[[Any], Any]) -> Self:
        wrapped = copy.copy(self)
        wrapped.model = wrapper(self.model)
        return wrapped

    def get_constrain_fn(self, *_: Any) -> Any:
        return identity


def _broken_if(bad: Array, state: Any) -> Any:
    def marked(block: Any) -> Any:
        if not isinstance(block, SiteState):
            return block
        return block._replace(z={name: jnp.where(bad, BROKEN, x) for name, x in block.z.items()})

    return state._replace(block_states=tuple(map(marked, state.block_states)))


def _same(first: tuple[list[Any], Any], second: tuple[list[Any], Any]) -> bool:
    """Of two flattened trees. Only NumPy's arrays can have changed in place."""
    return first[1] == second[1] and all(
        x is y
        or isinstance(x, np.ndarray)
        and isinstance(y, np.ndarray)
        and (x.shape, x.dtype, x.tobytes()) == (y.shape, y.dtype, y.tobytes())
        for x, y in zip(first[0], second[0], strict=True)
    )


class SlotGibbs(gibbs.Gibbs):
    """A kernel for a model with latent `LikelihoodProcess` sites, used like `DiscreteHMCGibbs`.

    It redraws a slot for all the rows at once, so a sweep runs the model once for each slot. Binary
    features are also traded in pairs and triples, which takes two more runs for each slot. Other
    discrete sites are redrawn an entry at a time. `factors.summarize` checks and sums up the draws.

    The rows must be independent given the other sites, or it raises a `ValueError`. Each sweep
    checks that again, and where it fails, all later draws are NaN, with -1 for the counts. So are
    those of parallel chains that fail a check at the start, as no error can be raised there.

    Args:
        inner_kernel: `NUTS(model)` or `HMC(model)`, for the continuous sites.
    """

    _state_cls = HMCGibbsState
    _start: tuple[Any, Callable[..., Any]] | None = None  # the latest arguments, and their program

    def __init__(self, inner_kernel: HMC) -> None:
        self.inner_kernel = instance("inner_kernel", inner_kernel, HMC, "NUTS(model) or HMC(model)")
        self._slot_sites: dict[str, bool] = {}  # whether each has a count for every slot
        super().__init__([(inner_kernel, None)])

    def _find_sites(self, args: Any, kwargs: Any) -> None:
        model = self.inner_kernel.model
        sites = gibbs.prototype_trace(model, jax.random.key(0), args, kwargs)
        latent = {name: site for name, site in sites.items() if is_latent(site)}
        if marked := [name for name, site in latent.items() if site["infer"].get("enumerate")]:
            raise ValueError(f"SlotGibbs draws every discrete site. Do not enumerate {marked}.")
        names = [x for x in latent if isinstance(unwrapped(latent[x])[0], LikelihoodProcess)]
        if not names:
            raise ValueError(
                "SlotGibbs found no latent LikelihoodProcess site in the model. Use its "
                "inner_kernel alone, or DiscreteHMCGibbs for other discrete sites."
            )
        blocks: list[Any] = [(_OneSite(model), [name]) for name in names]
        if others := [name for name in gibbs.discrete_latent_sites(sites) if name not in names]:
            blocks.append((gibbs.DiscreteGibbs(model), others))
        super().__init__([*blocks, (self.inner_kernel, None)])
        self._slot_sites = {name: has_counts(sites[name]) for name in names}

    @tracing()
    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> Any:
        """In one program, which chains that run in turn share. NumPyro would compile each operation
        of the model by itself."""

        def one(given: tuple[Array, Any]) -> Any:
            self._find_sites(model_args, model_kwargs)
            state = gibbs.Gibbs.init(self, given[0], num_warmup, given[1], model_args, model_kwargs)
            values = self.get_constrain_fn(model_args, model_kwargs)(state.z)
            call = (
                gibbs.conditioned(self.model),
                model_args,
                gibbs.with_conditioning(model_kwargs, values),
            )
            ties = {x: Rows(*call, x, values[x]).ties(values[x]) for x in self._slot_sites}
            # Under `chain_method="parallel"` nothing can be raised, so such a chain is spoilt.
            tied = jnp.any(jnp.stack(jax.tree.leaves(ties)))
            return _broken_if(tied | ~jnp.isfinite(state.hmc_state.potential_energy), state), ties

        start = one if is_prng_key(rng_key) else functools.partial(lax.map, one)
        given = jax.tree.flatten((num_warmup, np.ndim(rng_key), model_args, model_kwargs))
        if self._start is None or not _same(self._start[0], given):
            copies = [x.copy() if isinstance(x, np.ndarray) else x for x in given[0]], given[1]
            self._start = copies, compiled(lambda given: start(given), effort=BRIEF)
        state, ties = self._start[1]((rng_key, init_params))
        if not is_traced(state):
            for name, others in ties.items():
                if tying := [other for other, tied in others.items() if np.any(tied)]:
                    raise refusal(name, tying[0], "ties some rows together")
            if not np.isfinite(state.hmc_state.potential_energy).all():
                raise ValueError(
                    "The model's density is 0 or NaN at the start. Check its data, or pass "
                    "init_params= to run, with counts under which the data are possible."
                )
        return state

    def wrap_model(self, wrapper: Any) -> NoReturn:
        raise ValueError(
            "SlotGibbs draws every site of its model, so it cannot be a block of Gibbs or the "
            "inner kernel of another. Pass it to MCMC by itself."
        )

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_start": None}

    @tracing()
    def sample(self, state: Any, model_args: Any, model_kwargs: Any) -> Any:
        def one(state: Any) -> Any:
            state = gibbs.Gibbs.sample(self, state, model_args, model_kwargs)
            broken = jnp.any(jnp.stack([jnp.all(state.z[x] == BROKEN) for x in self._slot_sites]))
            spoilt = {x: jnp.where(broken, jnp.nan, z) for x, z in state.hmc_state.z.items()}
            return state._replace(z=state.z | spoilt)

        return (one if is_prng_key(state.rng_key) else jax.vmap(one))(state)
