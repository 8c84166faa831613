"""Several chains of the Gibbs sampler, run in stretches, with slots added as they need them."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from tqdm.auto import tqdm

from .. import _arguments as arguments
from ..backend.compiling import compiled
from ..backend.devices import fetch, share_rows
from .sweeps import PADDING, Chain, Problem, advance, begin, log_shares_of, widen

# A stretch between two looks at the chains has about this many pairs of a point and a slot.
STRETCH, MOST_SWEEPS = 3e7, 100


class Record(NamedTuple):
    """What is kept of each sweep. Nothing here grows with the number of points."""

    clusters: Any
    log_shares: Any
    parameters: Any
    hyperparameters: dict[str, Any]
    log_marginal: Any
    largest: Any
    exhausted: Any


@functools.partial(compiled, static=(2, 3))
def _begin(key: Array, problem: Problem, chains: int, slots: int) -> Chain:
    return jax.vmap(lambda key: begin(key, problem, slots))(jax.random.split(key, chains))


@functools.partial(compiled, static=(3,))
def _widen(key: Array, problem: Problem, chains: Chain, slots: int) -> Chain:
    keys = jax.random.split(key, len(chains.labels))
    return jax.vmap(lambda key, chain: widen(key, problem, chain, slots))(keys, chains)


@functools.partial(compiled, static=(4,), wide=True)
def run_stretch(
    key: Array, problem: Problem, chains: Chain, hasty: Array, length: int
) -> tuple[Chain, Record, Array]:
    """The first `hasty` sweeps are for warm-up alone. The last result is every sweep's labels."""

    def step(chain: Chain, given: tuple[Array, Array]) -> tuple[Chain, tuple[Record, Array]]:
        chain = advance(given[0], problem, chain, given[1])
        record = Record(
            jnp.sum(chain.sizes > 0),
            log_shares_of(chain.weights),
            chain.parameters,
            problem.prior.values(chain.latent),
            chain.log_marginal,
            jnp.max(chain.sizes),
            chain.exhausted,
        )
        return chain, (record, chain.labels)

    keys = jax.random.split(key, (length, len(chains.labels)))
    together = jax.vmap(step, (0, (0, None)))
    chains, (records, labels) = lax.scan(together, chains, (keys, jnp.arange(length) < hasty))
    return chains, records, labels


def rung(slots: float) -> int:
    """The next of 16, 24, 32, 48, 64, ..., so that other fits reuse the compiled code."""
    power = 2 ** math.ceil(math.log2(max(slots, 16)))
    return 3 * power // 4 if 16 < slots <= 3 * power // 4 else power


class Chains:
    """A running sampler. Its `state` is plain arrays, which a fit keeps."""

    def __init__(self, key: Array, problem: Problem, mesh: Mesh | None = None) -> None:
        self.key, self.calls, self.mesh = key, 0, mesh
        self.padding = -problem.n % (1 if mesh is None else mesh.size)
        y, log_predictive = (
            self._shared(x, 0, mode="edge") for x in (problem.y, problem.log_predictive)
        )
        self.problem = dataclasses.replace(problem, y=y, log_predictive=log_predictive)
        self.chains: Chain

    def _shared(self, x: Any, axis: int, **fill: Any) -> Any:
        padding = [(0, self.padding * (i == axis)) for i in range(x.ndim)]
        return share_rows(self.mesh, np.pad(x, padding, **fill), axis)

    def next_key(self) -> Array:
        self.calls += 1
        return jax.random.fold_in(self.key, self.calls)

    def _check_room(self, chains: int, slots: int) -> None:
        points = self.problem.n // (1 if self.mesh is None else self.mesh.size)
        remedy = "Use fewer chains or points, a mesh, or a prior that expects fewer clusters."
        arguments.allocatable((chains, slots, points), remedy)

    def begin(self, chains: int, slots: int) -> "Chains":
        self._check_room(chains, slots)
        self.chains = _begin(self.next_key(), self.problem, chains, slots)
        return self

    def restore(self, state: Chain) -> "Chains":
        self.chains = state._replace(labels=self._shared(state.labels, 1, constant_values=PADDING))
        return self

    @property
    def state(self) -> Chain:
        state = fetch(self.chains)
        return state._replace(labels=state.labels[:, : self.problem.n])

    def grow(self, slots: int) -> None:
        self._check_room(len(self.chains.labels), slots)
        self.chains = _widen(self.next_key(), self.problem, self.chains, slots)

    def _stretch(self, hasty: int = 0) -> tuple[Record, Array]:
        work = self.chains.sizes.size * self.problem.n
        length = int(np.clip(STRETCH // work, 1, MOST_SWEEPS))
        self.chains, records, labels = run_stretch(
            self.next_key(), self.problem, self.chains, np.int32(hasty), length
        )
        return records, labels

    def labels(self, sweeps: int) -> Iterator[np.ndarray]:
        """The labels of this many more sweeps, a (draws, points) array at a time."""
        while sweeps > 0:
            labels = fetch(self._stretch()[1])[:sweeps, :, : self.problem.n]
            sweeps -= len(labels)
            yield labels.reshape(-1, self.problem.n)

    def run(self, warmup: int, draws: int, tolerance: float, progress: bool) -> Record:
        """Draws, by chain, of which at most a share `tolerance` ran out of slots."""
        count, done = len(self.chains.labels), 0
        kept: list[Record] = []
        hasty, stop = warmup // 2, warmup + draws
        with tqdm(total=stop, unit="sweep", disable=not progress) as bar:
            while done < stop:
                records = fetch(self._stretch(hasty - done)[0])
                if not np.isfinite(records.log_marginal + records.log_shares[..., -1]).all():
                    raise ArithmeticError(
                        "The sampler met a cluster whose density is not finite. Rescale the data "
                        f"or the prior, or call {arguments.USE_FLOAT64}."
                    )
                first, length = max(stop - draws - done, 0), len(records.clusters)
                kept.append(jax.tree.map(lambda x, cut=slice(first, stop - done): x[cut], records))
                failures = sum(np.sum(part.exhausted) for part in kept)
                short = failures > tolerance * count * draws
                if first >= length:  # in warm-up, allow for the bursts of a bad start
                    short = np.mean(records.exhausted) > max(3 * tolerance, 0.01)
                done += length
                if short:  # the draws so far become warm-up
                    slots = self.chains.sizes.shape[1]
                    self.grow(rung(slots * (2 if np.mean(records.exhausted) > 0.3 else 1.3)))
                    kept, stop = [], max(stop, done + warmup // 4 + draws)
                    bar.total = stop
                bar.set_postfix(level=self.chains.sizes.shape[1], refresh=False)
                bar.update(min(done, stop) - bar.n)
        return jax.tree.map(lambda *parts: np.concatenate(parts).swapaxes(0, 1), *kept)
