"""Three uses, each timed beside the same work in plain JAX. Both must give the same answer."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxcrm as crm

from ..timing import duration, once, race, times
from . import plain
from .checks import KINDS, RATE, Z, representation

LEVEL = 100


class Size(NamedTuple):
    atoms: int
    bounds: int
    tunings: int


FULL, SMALL = Size(10**8, 10_000, 1000), Size(10**5, 10, 2)


def _cells(ours: float, theirs: float, first: float, floor: float | None = None) -> list[str]:
    over = "" if floor is None else times(ours / floor)
    return [duration(ours), duration(theirs), times(theirs / ours), over, duration(first)]


@functools.cache
def _copy_time(numbers: int) -> float:
    x = jax.random.uniform(jax.random.key(0), (numbers,))
    return race(functools.partial(jax.jit(jnp.negative), x), seconds=1)[0]


def copy(size: Size) -> list[str]:
    seconds = _copy_time(size.atoms)
    rate = 2 * size.atoms * jnp.zeros(()).dtype.itemsize / seconds
    return ["", f"{duration(seconds)}, or {rate / 1e9:,.0f} GB/s read and written", "", "", ""]


def draws(kind: Any, size: Size) -> list[str]:
    """Both give the weights of as many draws as fill the slots, inside the user's `jit`."""
    own, key = representation(kind, mass=1.0), jax.random.key(0)
    law = crm.distributions.TruncatedCRM(own, LEVEL)
    shape = (size.atoms // law.event_shape[0], law.event_shape[0])

    @jax.jit
    def by_library(key: Array, own: Any) -> Array:
        return crm.sample(key, own, LEVEL, shape[0], capacity=law.capacity or None).weights

    by_hand = jax.jit(functools.partial(plain.SAMPLERS[kind], shape=shape, level=LEVEL))
    calls = functools.partial(by_library, key, own), functools.partial(by_hand, key, own.process)
    first = once(calls[0])
    totals = [np.asarray(call().sum(-1), float) for call in calls]
    stderr = math.sqrt((totals[0].var() + totals[1].var()) / shape[0])
    assert abs(totals[0].mean() - totals[1].mean()) < Z * stderr, [x.mean() for x in totals]
    return _cells(*race(*calls, rounds=20, seconds=1), first, _copy_time(size.atoms))


def estimates(size: Size) -> list[str]:
    """The time until the median bound of a batch has a standard error of 1%."""
    process, key = crm.GammaProcess(np.linspace(1, 2, size.bounds), RATE), jax.random.key(0)
    question = crm.Bondesson(process), crm.Poisson(), 5, 20
    ours = functools.partial(crm.estimate_bound, key, *question, draws=1024)
    by_hand = jax.jit(functools.partial(plain.estimates, n=5, level=20, draws=2**15))
    theirs = functools.partial(by_hand, key, process)
    first = once(ours)
    (value, stderr), (other, other_stderr) = ours(), theirs()
    assert np.median(np.abs(value - other) / np.hypot(stderr, other_stderr)) < Z
    seconds = race(ours, theirs, rounds=20, seconds=1)
    errors = [float(np.median(x / value)) for x in (stderr, other_stderr)]
    # Plain JAX's time is scaled to the error. Ours is not scaled down, as it has a fixed cost.
    needed = seconds[0] * max((errors[0] / 0.01) ** 2, 1), seconds[1] * (errors[1] / 0.01) ** 2
    return _cells(*needed, first)


def _tuned(log_bound: Callable[..., Array], mass: Array) -> Array:
    """The log cost after 100 steps of Adam on log ξ and the log level, toward a bound of 0.01."""
    process, optimizer = crm.GammaProcess(mass, RATE), optax.adam(0.05)

    def loss(point: Array) -> Array:
        xi, level = jnp.exp(point)
        cost = level * (1 + 3 * mass * RATE / xi)
        return jnp.log(cost) + (log_bound(process, xi, 100, level) - math.log(0.01)) ** 2

    def step(carry: tuple[Array, Any], _: None) -> tuple[tuple[Array, Any], Array]:
        point, state = carry
        value, slopes = jax.value_and_grad(loss)(point)
        updates, state = optimizer.update(slopes, state)
        return (point + updates, state), value

    start = jnp.log(jnp.array([2.0, 25.0]))
    return jax.lax.scan(step, (start, optimizer.init(start)), length=100)[1][-1]


def _library_log_bound(process: crm.GammaProcess, xi: Array, n: int, level: Array) -> Array:
    return crm.log_bound(crm.DecoupledBondesson(process, xi), crm.Poisson(), n, level)


def tunings(size: Size) -> list[str]:
    masses = jnp.linspace(1, 2, size.tunings)
    ours, theirs = (
        functools.partial(jax.jit(jax.vmap(functools.partial(_tuned, log_bound))), masses)
        for log_bound in (_library_log_bound, plain.log_bound)
    )
    first = once(ours)
    np.testing.assert_allclose(ours(), theirs(), atol=0.01)
    return _cells(*race(ours, theirs, rounds=5, seconds=1), first)


def every_use(size: Size) -> Iterator[tuple[str, Callable[[], list[str]]]]:
    yield f"a copy of {size.atoms:.0e} numbers", functools.partial(copy, size)
    for kind in KINDS:
        yield f"{size.atoms:.0e} slots, {kind.__name__}", functools.partial(draws, kind, size)
    yield f"{size.bounds:,} Monte Carlo bounds, to 1%", functools.partial(estimates, size)
    yield f"{size.tunings:,} tunings of 100 steps", functools.partial(tunings, size)
