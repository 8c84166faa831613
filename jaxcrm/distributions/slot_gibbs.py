"""The NumPyro kernel for models with slots, which picks its moves by the model's shape."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np
from jax import Array, lax
from numpyro import handlers
from numpyro.infer import HMC
from numpyro.infer.mcmc import MCMCKernel

from ..arguments.checks import instance, is_traced
from ..backend.compiling import (
    compiled_briefly,
)
from ..backend.unstable import gibbs
from ..reporting.caller import warn
from ..representations.exchangeable import Exchangeable
from .likelihood_process import LikelihoodProcess
from .mixture_gibbs.kernel import MixtureGibbs
from .mixture_gibbs.layout import layout_of
from .reparam import CRMReparam
from .row_moves import Ties
from .rows import has_counts, refusal
from .sites import TraceSite, is_latent, mixture_at, unwrapped
from .truncated import Truncated


class _Sites(NamedTuple):
    """The latent `LikelihoodProcess` sites, with whether each has a count for every slot; the other
    discrete ones; and whether a mixture is observed."""

    rows: dict[str, bool]
    discrete: list[str]
    has_mixture: bool


def _sites_of(model: Callable[..., Any], args: Any, kwargs: Any) -> _Sites:
    found: list[_Sites] = []

    def look() -> None:
        sites = gibbs("prototype_trace")(model, jax.random.key(0), args, kwargs)
        latent = {name: site for name, site in sites.items() if is_latent(site)}
        if marked := [name for name, site in latent.items() if site["infer"].get("enumerate")]:
            raise ValueError(f"SlotGibbs draws every discrete site. Do not enumerate {marked}.")
        rows = {
            name: has_counts(site)
            for name, site in latent.items()
            if isinstance(unwrapped(site)[0], LikelihoodProcess)
        }
        discrete = [name for name in gibbs("discrete_latent_sites")(sites) if name not in rows]
        found.append(_Sites(rows, discrete, any(map(mixture_at, sites.values()))))

    jax.eval_shape(look)
    return found[0]


def _if_exchangeable(site: TraceSite) -> CRMReparam | None:
    reparam = CRMReparam()
    law = reparam._source(unwrapped(site)[0])
    suits = isinstance(law, Truncated) and isinstance(law.representation, Exchangeable)
    return reparam if suits and is_latent(site) else None


def _kernel_for(inner: HMC, sites: _Sites, args: Any, kwargs: Any) -> Any:
    from .row_gibbs import RowGibbs

    if sites.rows:
        return RowGibbs(inner, list(sites.rows), sites.discrete)
    if not sites.has_mixture:
        raise ValueError(
            "SlotGibbs found no latent LikelihoodProcess site in the model, and no observed "
            "MixtureSameFamily. Use its inner_kernel alone, or DiscreteHMCGibbs for other "
            "discrete sites."
        )
    standard = inner.wrap_model(lambda model: handlers.reparam(model, _if_exchangeable))
    if layout := layout_of(functools.partial(standard.model, *args, **kwargs)):
        return MixtureGibbs(standard, layout)
    warn(
        "SlotGibbs cannot move this mixture's slots one by one, so its inner kernel moves them "
        "all together, which is exact but slower. The manual's page on your own model says which "
        "mixtures it serves. To skip this check, pass the inner kernel to MCMC by itself."
    )
    return RowGibbs(inner, [], sites.discrete)


def _is_one_key(key: Array) -> bool:
    """Whether this is a single key. Chains that are vectorized get an array of them."""
    return jax.random.key_data(key).ndim == 1


def _same(first: tuple[list[Any], Any], second: tuple[list[Any], Any]) -> bool:
    """Whether two flattened trees are the same. Only NumPy's arrays can have changed in place."""
    return first[1] == second[1] and all(
        x is y
        or isinstance(x, np.ndarray)
        and isinstance(y, np.ndarray)
        and (x.shape, x.dtype, x.tobytes()) == (y.shape, y.dtype, y.tobytes())
        for x, y in zip(first[0], second[0], strict=True)
    )


def _refuse_a_bad_start(state: Any, ties: Ties) -> None:
    for name, others in ties.items():
        if tying := [other for other, tied in others.items() if np.any(tied)]:
            raise refusal(name, tying[0], "ties some rows together")
    if not np.isfinite(state.hmc_state.potential_energy).all():
        raise ValueError(
            "The model's density is 0 or NaN at the start. Check its data, or pass "
            "init_params= to run, with values under which the data are possible."
        )


class SlotGibbs(MCMCKernel):
    """A kernel for mixtures and feature models, used like `DiscreteHMCGibbs`.

    Where the model observes a `MixtureSameFamily`, it draws the labels, the weights and then each
    slot by itself, and it splits and merges clusters. If the slots depend on each other, it warns
    and leaves them to the inner kernel. `mixtures.summarize` sums up the draws.

    Of a latent `LikelihoodProcess` site it redraws one slot for all the rows at once, and it trades
    binary features in pairs and triples. Other discrete sites are redrawn an entry at a time.
    `factors.summarize` checks and sums up the draws.

    Those rows must be independent given the other sites, or it raises a `ValueError`. Each sweep
    checks that again, and where it fails, all later draws are NaN, with -1 for the counts. So are
    those of parallel chains that fail a check at the start, as no error can be raised there.

    Args:
        inner_kernel: `NUTS(model)` or `HMC(model)`, for the other continuous sites.
    """

    sample_field = "z"

    def __init__(self, inner_kernel: HMC) -> None:
        self.inner_kernel = instance("inner_kernel", inner_kernel, HMC, "NUTS(model) or HMC(model)")
        self.model = inner_kernel.model
        self._slot_sites: dict[str, bool] = {}  # whether each has a count for every slot
        self._start: tuple[Any, Callable[..., Any]] | None = None  # arguments, and their program

    def _start_for(self, num_warmup: int, args: Any, kwargs: Any) -> Callable[..., Any]:
        sites = _sites_of(self.model, args, kwargs)
        self._slot_sites = sites.rows
        self._kernel = kernel = _kernel_for(self.inner_kernel, sites, args, kwargs)

        def one(given: tuple[Array, Any]) -> tuple[Any, Ties]:
            state = kernel.init(given[0], num_warmup, given[1], args, kwargs)
            if isinstance(kernel, MixtureGibbs):
                return state, {}
            return kernel.checked(state, args, kwargs)

        return compiled_briefly(lambda x: one(x) if _is_one_key(x[0]) else lax.map(one, x))

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> Any:
        """Start the chains. It is one compiled program, which chains that run in turn share, where
        NumPyro would compile each operation of the model by itself."""
        given, structure = jax.tree.flatten((num_warmup, model_args, model_kwargs))
        if self._start is None or not _same(self._start[0], (given, structure)):
            copies = [x.copy() if isinstance(x, np.ndarray) else x for x in given], structure
            self._start = copies, self._start_for(num_warmup, model_args, model_kwargs or {})
        state, ties = self._start[1]((rng_key, init_params))
        if not is_traced(state):
            _refuse_a_bad_start(state, ties)
        return state

    def sample(self, state: Any, model_args: Any, model_kwargs: Any) -> Any:
        def one(state: Any) -> Any:
            return self._kernel.sample(state, model_args, model_kwargs or {})

        return (one if _is_one_key(state.rng_key) else jax.vmap(one))(state)

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[[Any], Any]:
        return self._kernel.postprocess_fn(model_args, model_kwargs or {})

    def get_diagnostics_str(self, state: Any) -> str:
        return self._kernel.get_diagnostics_str(state)

    def wrap_model(self, *_: Any) -> NoReturn:
        raise ValueError(
            "SlotGibbs draws every site of its model, so it cannot be a block of Gibbs or the "
            "inner kernel of another. Pass it to MCMC by itself."
        )

    refresh = wrap_model

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_start": None}
