"""Densities of the largest log-weights of a process, with and without normalization."""

import jax.numpy as jnp
from jax import Array

from ..numerics.precision import pick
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
    relative = log_shares - log_shares[0]
    log_others, log_tail = process._log_intensity_sum(relative[1:]), process._log_tail()

    def log_f(x: Array) -> Array:  # x is the coordinate of the largest weight
        largest = process._log_weight(x)
        last = process._coordinate(largest + relative[-1])
        return process._log_rate(x) + log_others(largest) - safe_exp(log_tail(last))

    knee = process._knee() + log_shares[0]
    return integrate_peak(log_f, knee, pick(96, 64)) - log_shares[-1]
