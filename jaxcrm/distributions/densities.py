"""Densities of the largest log-weights of a process, with and without normalization.

They are those of ranked weights, but need only that the smallest comes last.
"""

import jax.numpy as jnp
from jax import Array

from ..backend.precision import pick
from ..numerics.special import safe_exp
from ..numerics.trapezoid import integrate_peak
from ..processes.base import Process


def _log_none_between(process: Process, last: Array) -> Array:
    """The log chance that no other atom is heavier than the last one."""
    return -safe_exp(process._log_tail()(process._coordinate(last)))


def ranked(process: Process, log_weights: Array) -> Array:
    return jnp.sum(process._log_intensity(log_weights)) + _log_none_between(
        process, log_weights[-1]
    )


def ranked_shares(process: Process, log_shares: Array) -> Array:
    """The density of all the log shares but the last, with the scale integrated out."""
    if len(log_shares) == 1:
        return jnp.zeros(())
    first = jnp.arange(len(log_shares)) == jnp.argmax(log_shares)
    top = jnp.sum(jnp.where(first, log_shares, 0.0))
    others, smallest = jnp.where(first, log_shares[0], log_shares)[1:] - top, log_shares[-1] - top
    log_others, log_tail = process._log_intensity_sum(others), process._log_tail()

    def log_f(x: Array) -> Array:  # x is the coordinate of the largest weight
        largest = process._log_weight(x)
        last = process._coordinate(largest + smallest)
        return process._log_rate(x) + log_others(largest) - safe_exp(log_tail(last))

    return integrate_peak(log_f, process._knee() + top, pick(96, 64)) - log_shares[-1]
