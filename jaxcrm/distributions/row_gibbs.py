"""The NumPyro kernel for latent rows. Its base class is unstable, so import it only to use it."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.infer import HMC
from numpyro.infer.mcmc import MCMCKernel

from ..backend.unstable import gibbs, gibbs_kernel
from .row_moves import BROKEN, Ties, sweep
from .rows import RowDensities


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
        ((name, value),) = state.z.items()
        (key, later) = jax.random.split(state.rng_key)
        rows = RowDensities(self.model, model_args, model_kwargs, name, value)
        return SiteState({name: sweep(key, rows, value)}, later)

    def refresh(self, state: SiteState, *_: Any) -> SiteState:
        return state

    def wrap_model(self, wrapper: Callable[[Any], Any]) -> Self:
        wrapped = copy.copy(self)
        wrapped.model = wrapper(self.model)
        return wrapped

    def get_constrain_fn(self, *_: Any) -> Any:
        return lambda values: values


def _broken_if(bad: Array, state: Any) -> Any:
    def marked(block: Any) -> Any:
        if not isinstance(block, SiteState):
            return block
        return block._replace(z={name: jnp.where(bad, BROKEN, x) for name, x in block.z.items()})

    return state._replace(block_states=tuple(map(marked, state.block_states)))


class RowGibbs(gibbs_kernel()):  # type: ignore[misc]
    """The kernel for one chain of a feature model. It draws the `rows` a slot at a time, other
    `discrete` sites an entry at a time, and the rest by the inner kernel."""

    def __init__(self, inner_kernel: HMC, rows: list[str], discrete: list[str]) -> None:
        blocks: list[Any] = [(_OneSite(inner_kernel.model), [name]) for name in rows]
        if discrete:
            blocks.append((gibbs("DiscreteGibbs")(inner_kernel.model), discrete))
        super().__init__([*blocks, (inner_kernel, None)])
        self._rows = rows

    def checked(self, state: Any, model_args: Any, model_kwargs: Any) -> tuple[Any, Ties]:
        """Check a first state. Gives it back, and for each site of rows whether each other site
        ties them.

        A state that is impossible, or whose rows are tied, is marked as broken, since parallel
        chains can raise no error.
        """
        values = self.get_constrain_fn(model_args, model_kwargs)(state.z)
        model = gibbs("conditioned")(self.model)
        kwargs = gibbs("with_conditioning")(model_kwargs, values)
        ties = {
            name: RowDensities(model, model_args, kwargs, name, values[name]).ties(values[name])
            for name in self._rows
        }
        tied = jnp.any(jnp.array(jax.tree.leaves(ties)))
        return _broken_if(tied | ~jnp.isfinite(state.hmc_state.potential_energy), state), ties

    def sample(self, state: Any, model_args: Any, model_kwargs: Any) -> Any:
        state = super().sample(state, model_args, model_kwargs)
        broken = jnp.any(jnp.array([jnp.all(state.z[name] == BROKEN) for name in self._rows]))
        spoilt = {name: jnp.where(broken, jnp.nan, x) for name, x in state.hmc_state.z.items()}
        return state._replace(z=state.z | spoilt)
