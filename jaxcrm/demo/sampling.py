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
from numpyro.infer import NUTS
from numpyro.infer.util import constrain_fn, potential_energy

from ..backend.compiling import compiled
from ..backend.effort import BRIEF, LOOPED
from ..backend.threads import side_by_side
from ..inputs.progress import Progress

# The progress bar moves after this many draws.
STRETCH = 50


def run_nuts(
    seed: int, model: Callable[[], None], chains: int, warmup: int, draws: int
) -> tuple[dict[str, np.ndarray], int]:
    """Every unobserved site's draws by chain, and the divergences. No site may be a simplex."""

    def latent() -> dict[str, Array]:
        trace = handlers.trace(handlers.substitute(model, substitute_fn=_zeros)).get_trace()
        return {name: site["value"] for name, site in trace.items() if _is_latent(site)}

    rng, keys = np.random.default_rng(seed), jax.random.split(jax.random.key(seed), chains)
    shapes = jax.eval_shape(latent)
    starts = [jax.tree.map(lambda x: rng.uniform(-2, 2, x.shape), shapes) for _ in keys]
    kernel = NUTS(potential_fn=jax.jit(functools.partial(potential_energy, model, (), {})))

    def stretch(state: Any) -> tuple[Any, Any]:
        def step(state: Any, _: None) -> tuple[Any, Any]:
            state = kernel.sample(state, (), {})
            return state, (
                constrain_fn(model, (), {}, state.z, return_deterministic=True),
                state.diverging,
            )

        return jax.lax.scan(step, state, length=STRETCH)

    begin: Any = compiled(lambda key, z: kernel.init(key, warmup, z), effort=BRIEF)
    go_on: Any = compiled(stretch, effort=LOOPED)
    first = begin.lower(keys[0], starts[0])
    begin, go_on = side_by_side([first.compile, go_on.lower(first.out_info).compile])
    states, parts = list(map(begin, keys, starts)), []
    with Progress(True, total := warmup + draws, "draw") as bar:
        for done in range(0, total, STRETCH):
            results = side_by_side([functools.partial(go_on, state) for state in states])
            states, kept = zip(*results, strict=True)  # type: ignore[assignment]
            parts.append(jax.tree.map(lambda *x: np.stack(x), *kept))
            bar.update(done + STRETCH, total)
    values, diverging = jax.tree.map(lambda *x: np.hstack(x)[:, warmup : warmup + draws], *parts)
    return values, int(diverging.sum())


def _is_latent(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _zeros(site: dict[str, Any]) -> Array | None:
    return jax.numpy.zeros(site["fn"].shape()) if _is_latent(site) else None
