"""NumPyro's NUTS in two compiled programs, with a thread for each chain.

`MCMC` would compile a hundred small ones to start its chains, and take twice as long in all.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer import NUTS
from numpyro.infer.util import potential_energy
from tqdm.auto import tqdm

from ..backend.compiling import compiled
from ..backend.effort import BRIEF, LOOPED
from ..backend.threads import side_by_side

# The progress bar moves after this many draws.
STRETCH = 50


def run_nuts(
    seed: int, model: Callable[[], None], chains: int, warmup: int, draws: int
) -> tuple[dict[str, np.ndarray], int]:
    """Every unobserved site's draws by chain, and the divergences. No site may be a simplex."""

    def sites(z: dict[str, Array]) -> dict[str, Array]:
        fixed = handlers.substitute(model, substitute_fn=functools.partial(_constrained, z))
        trace = handlers.trace(fixed).get_trace()
        return {name: own["value"] for name, own in trace.items() if not own.get("is_observed")}

    def latent() -> dict[str, Array]:
        trace = handlers.trace(handlers.substitute(model, substitute_fn=_zeros)).get_trace()
        return {name: own["value"] for name, own in trace.items() if _is_latent(own)}

    rng, keys = np.random.default_rng(seed), jax.random.split(jax.random.key(seed), chains)
    shapes = jax.eval_shape(latent)
    starts = [jax.tree.map(lambda x: rng.uniform(-2, 2, x.shape), shapes) for _ in keys]
    kernel = NUTS(potential_fn=jax.jit(functools.partial(potential_energy, model, (), {})))

    def stretch(state: Any) -> tuple[Any, Any]:
        def step(state: Any, _: None) -> tuple[Any, Any]:
            state = kernel.sample(state, (), {})
            return state, (sites(state.z), state.diverging)

        return jax.lax.scan(step, state, length=STRETCH)

    begin: Any = compiled(lambda key, z: kernel.init(key, warmup, z), effort=BRIEF)
    go_on: Any = compiled(stretch, effort=LOOPED)
    first = begin.lower(keys[0], starts[0])
    begin, go_on = side_by_side([first.compile, go_on.lower(first.out_info).compile])
    states, parts = list(map(begin, keys, starts)), []
    with tqdm(total=warmup + draws, unit="draw") as bar:
        for _ in range(0, bar.total, STRETCH):
            results = side_by_side([functools.partial(go_on, state) for state in states])
            states, kept = zip(*results, strict=True)  # type: ignore[assignment]
            parts.append(jax.tree.map(lambda *x: np.stack(x), *kept))
            bar.update(min(STRETCH, bar.total - bar.n))
    values, diverging = jax.tree.map(lambda *x: np.hstack(x)[:, warmup : warmup + draws], *parts)
    return values, int(diverging.sum())


def _is_latent(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _zeros(site: dict[str, Any]) -> Array | None:
    return jax.numpy.zeros(site["fn"].shape()) if _is_latent(site) else None


def _constrained(z: dict[str, Array], site: dict[str, Any]) -> Array | None:
    return biject_to(site["fn"].support)(z[site["name"]]) if _is_latent(site) else None
