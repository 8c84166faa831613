"""Long sums. A CPU adds one term at a time, and an accelerator many in each of a few steps.

An accelerator's host must wait before each step of a loop whose length it does not know. So such a
loop is kept outside the steps, where it can be.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from . import control
from .buckets import bucket
from .platforms import CPU, by_platform, known_platform
from .unstable import unvmap_max

T = TypeVar("T")
Totals = tuple[Array, ...]

# The random draws in one step of a sum on an accelerator. Each may hold a few kilobytes.
DRAWS_TOGETHER = 11 * 2**17


def wants_fixed_steps() -> bool:
    """Whether a loop gains by a bound that is known when it compiles. A CPU's does not."""
    return known_platform() != CPU


def static_bound(count: int) -> int:
    """A bound on `count` for `reduce_terms`, rounded up so that nearby counts share a program."""
    return bucket(count, 5) if wants_fixed_steps() else 1


class Chunks(NamedTuple):
    """The `total` of `start` and of the rows of the chunks from 0 to `number` - 1.

    A chunk is a tuple of arrays. The rows of a later chunk must not change the total.
    """

    chunk: Callable[[Array], Totals]
    total: Callable[..., Totals]
    start: Totals
    number: Array

    def _with_rows(self, totals: Totals, rows: Totals) -> Totals:
        pairs = zip(totals, rows, strict=True)
        return self.total(*(jnp.concatenate([x[None], new]) for x, new in pairs))

    def add(self, index: Array, totals: Totals) -> Totals:
        return self._with_rows(totals, self.chunk(index))

    def summed(self, most: int = 0) -> Totals:
        """If `number` is known to be at most `most`, an accelerator takes them all in one step."""

        def in_turn() -> Totals:
            return control.fori_loop(self.number, self.add, self.start)

        def at_once() -> Totals:
            chunks = jax.vmap(self.chunk)(jnp.arange(most, dtype=self.number.dtype))
            rows = tuple(x.reshape(-1, *x.shape[2:]) for x in chunks)
            return control.alike(*self._with_rows(self.start, rows))

        return by_platform(in_turn, at_once) if most else in_turn()


class Subtotals(NamedTuple):
    """The `Chunks` that each term of a sum adds up first, and a traced bound on their number."""

    chunks: Callable[..., Chunks]
    most: Array


def _in_laps(
    subtotals: Subtotals,
    indices_of: Callable[[Array], Array],
    add: Callable[[Array, Array, Totals], Array],
    steps: int,
    sums: Array,
) -> Array:
    """`add(step, sums, totals)` for each step, given the totals of that step's terms.

    There are `steps` × `most` chunks to go through, in order. They are taken in `most` laps of
    `steps` each, so that the loop of unknown length is the outer one.
    """
    most = jnp.maximum(unvmap_max(subtotals.most), 1)  # members of a batch then share their draws

    def visit(_: Array, state: Any) -> Any:
        step, chunk, totals, sums = state

        def grow(index: Array, totals: Totals) -> Totals:
            chunks = subtotals.chunks(index)
            choose = functools.partial(jnp.where, chunk == 0)
            return chunks.add(chunk, jax.tree.map(choose, chunks.start, totals))

        totals = jax.vmap(grow)(indices_of(step), totals)
        done = chunk == most - 1
        sums = jnp.where(done, add(step, sums, totals), sums)
        return step + done, jnp.where(done, 0, chunk + 1), totals, sums

    zero = 0 * most
    totals = jax.vmap(lambda index: subtotals.chunks(index).start)(indices_of(zero))
    start = zero, zero, totals, sums
    return control.fori_loop(most, lambda _, x: control.fori_loop(steps, visit, x), start)[-1]


def reduce_terms(
    term: Callable[..., tuple[Array, T]],
    merge: Callable[[Array], Array],
    nothing: Array,
    count: Array,
    most: int,
    draws: int,
    trials: tuple[int, T],
    subtotals: Subtotals | None = None,
) -> Array:
    """Merge the terms from 0 to `count` - 1, of which each makes about `draws` random draws.

    `merge` joins the rows of its argument, and a row of `nothing` does not change its result.
    `term(index, setting)` gives a row and a better setting. `trials` is how many terms run before
    index 0 to improve the setting alone, and the first setting. With `subtotals`, the term may be
    given the totals of its chunks as further arguments, and then need not sum them itself.
    """
    term, (early, setting) = jax.jit(term), trials

    def in_turn() -> Array:  # the trials share the loop, so that the term compiles once
        def add(step: Array, state: tuple[Array, T]) -> tuple[Array, T]:
            (sums, setting), (row, better) = state, term(step - early, state[1])
            choose = functools.partial(jnp.where, step < early)
            return jax.tree.map(choose, (sums, better), (merge(jnp.stack([sums, row])), setting))

        return control.fori_loop(count + early, add, (nothing, setting))[0]

    def in_wide_steps() -> Array:
        steps = -(-most // max(DRAWS_TOGETHER // draws, 1))
        width = -(-most // steps)

        def improve(step: Array, setting: T) -> T:
            return term((step - early).astype(count.dtype), setting)[1]

        def indices_of(step: Array) -> Array:
            return (step * width + jnp.arange(width)).astype(count.dtype)

        def add(step: Array, sums: Array, totals: Totals = ()) -> Array:
            indices = indices_of(step)
            rows = jax.vmap(lambda index, totals: term(index, best, *totals)[0])(indices, totals)
            rows = jnp.where((indices < count)[:, None], rows, nothing)
            return merge(jnp.stack([sums, rows], axis=1))

        best = control.fori_loop(early, improve, setting) if early else setting
        sums = jnp.tile(nothing, (width, 1))
        if subtotals is None:
            return merge(control.fori_loop(steps, add, sums))
        return merge(_in_laps(subtotals, indices_of, add, steps, sums))

    return by_platform(in_turn, in_wide_steps)
