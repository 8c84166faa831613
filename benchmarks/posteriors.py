"""The evidence of word counts, against its closed form written by hand."""

import functools
import itertools
import tracemalloc
from collections.abc import Callable
from importlib.resources import files

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

import jaxcrm as crm

from .timing import duration, header, race, row, times


def _log_density(log_weight: jax.Array, params: tuple) -> jax.Array:
    mass, rate, d = params
    scale = jnp.log(mass) + (1 - d) * jnp.log(rate) - gammaln(1 - d)
    return scale - (1 + d) * log_weight - rate * jnp.exp(log_weight)


def _by_hand(counts: np.ndarray, p: jax.Array) -> jax.Array:
    mass, rate, d = p
    words = jnp.log(mass) + (1 - d) * jnp.log(rate) - gammaln(1 - d)
    words += gammaln(counts - d) - (counts - d) * jnp.log1p(rate)
    return words.sum() - mass * rate * ((1 + 1 / rate) ** d - 1) / d


def _ours(build: Callable, counts: np.ndarray, p: jax.Array) -> jax.Array:
    return crm.posterior(build(*p), crm.Poisson(), counts, 1).log_evidence


FORMS = {
    "by hand": _by_hand,
    "`GammaProcess`": functools.partial(_ours, crm.GammaProcess),
    "`CustomProcess`": functools.partial(_ours, lambda *p: crm.CustomProcess(_log_density, p)),
}
POINT = np.array([2e5, 0.002, 0.5])


def _memory(call: functools.partial) -> str:
    """NumPy's peak on the host, and XLA's account of the program's working arrays."""
    tracemalloc.start()
    call()
    host = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    *given, point = call.args
    program = jax.jit(functools.partial(call.func, *given)).lower(point).compile()
    return f"{(host + program.memory_analysis().temp_size_in_bytes) / 1e6:,.0f} MB"


def evidence() -> None:
    header("The evidence of Moby Dick, and its gradient", ["form", "time", "over by hand", "gap"])
    counts = np.loadtxt(files("powerlaw") / "reference_data" / "words.txt")
    steps = [jax.jit(jax.value_and_grad(functools.partial(f, counts))) for f in FORMS.values()]
    seconds = race(*(functools.partial(step, POINT) for step in steps))
    for name, step, own in zip(FORMS, steps, seconds, strict=True):
        gap = abs(step(POINT)[0] / steps[0](POINT)[0] - 1)
        row(name, duration(own), times(own / seconds[0]), f"{gap:.0e}")

    header(
        "An eager evidence, for power-law totals up to 1e9",
        [
            "traits",
            "distinct",
            *(cell for name in list(FORMS)[1:] for cell in (name, "its memory")),
        ],
    )
    for size in (10**5, 10**6):
        totals = np.minimum(np.random.default_rng(0).zipf(1.5, size), 10**9)
        calls = [functools.partial(form, totals, POINT) for form in list(FORMS.values())[1:]]
        pairs = zip(map(duration, race(*calls, rounds=3)), map(_memory, calls), strict=True)
        row(f"{size:,}", f"{len(np.unique(totals)):,}", *itertools.chain(*pairs))
