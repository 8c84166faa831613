"""The probability laws g from which thinning and the power-law rounds draw their marks."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import Distribution

from ..arguments.conditions import Condition
from ..numerics import cumulative
from ..numerics.cumulative import FINE_OFFSETS, Function, value_and_slope
from ..numerics.extension import extended, trusted_range
from ..numerics.inversion import Curve, Prepare, invert, odds_curve
from ..numerics.precision import pick, real
from ..numerics.roots import solve_on_grid
from ..processes.base import Process
from ..processes.coordinate import BEYOND, audit_grid, log_stretch
from ..processes.recipes import Marks


class MarkLaw(NamedTuple):
    """A law g in the process's coordinate, with w = dν/dg.

    `window(log u)` gives a and b such that w >= u below a and above b. b is None if w only falls.
    """

    log_density: Function
    log_ratio: Function
    edges: Array
    window: Callable[[Array], tuple[Array, Array | None]]


def mark_law(process: Process, proposal: Distribution | None) -> MarkLaw:
    if proposal is not None:
        return _users_law(process, proposal)
    marks = Marks.of(process)
    return MarkLaw(
        lambda x: process._log_rate(x) - marks.log_ratio(x),
        marks.log_ratio,
        process._edges(),
        lambda log_u: (marks.crossing(log_u), None),
    )


def _mark_curve(parts: tuple[Process, Distribution | None]) -> Curve:
    law = mark_law(*parts)
    return odds_curve(law.log_density, law.edges, parts[0]._knee())


def mark_at(process: Process, proposal: Distribution | None, log_odds: Array) -> Array:
    """The coordinate that a mark exceeds with these log odds."""
    return invert(_mark_curve, (process, proposal), log_odds)


def prepared_marks(process: Process, proposal: Distribution | None, prepare: Prepare) -> Function:
    """`mark_at`, for many calls."""
    return prepare(
        functools.partial(mark_at, process, proposal), lambda: _mark_curve((process, proposal))
    )


def _weight_grid(process: Process) -> np.ndarray:
    """Coordinates of weights that a NumPyro distribution can be given without rounding away."""
    reach = pick(300.0, 40.0)
    top = reach if process._upper == math.inf else pick(18.0, 8.0)
    return np.arange(-reach, top + 0.25, 0.5)


def _users_law(process: Process, proposal: Distribution) -> MarkLaw:
    def formula(x: Array) -> Array:
        log_weight = process._log_weight(x)
        return proposal.log_prob(jnp.exp(log_weight)) + log_weight + log_stretch(x, process._upper)

    grid = _weight_grid(process)
    log_density = extended(formula, *trusted_range(formula, grid))
    mode = real(grid)[jnp.argmax(log_density(real(grid)))]

    def log_ratio(x: Array) -> Array:
        return process._log_rate(x) - log_density(x)

    def window(log_u: Array) -> tuple[Array, Array]:
        x, ratios = _ratio_profile(process, log_ratio)
        bottom = x[jnp.argmin(ratios)]
        for step in 0.05 / 16 ** np.arange(1, 4):  # each pass narrows the valley's floor
            near = bottom + real(step * np.arange(-16, 17))
            bottom = near[jnp.argmin(log_ratio(near))]
        offsets = real(np.append(FINE_OFFSETS[FINE_OFFSETS >= 0], BEYOND))

        def side(sign: float) -> Array:
            def falling(y: Array) -> Array:  # held constant past the profile, where ν has no mass
                return log_ratio(jnp.minimum(bottom + sign * y, x[-1]))

            with_slope = functools.partial(value_and_slope, falling)
            return bottom + sign * solve_on_grid(with_slope, log_u, -offsets[::-1])

        return side(1.0), side(-1.0)

    edges = cumulative.with_knee(mode + real(FINE_OFFSETS), process._knee())
    return MarkLaw(log_density, log_ratio, edges, window)


def _ratio_profile(process: Process, log_ratio: Function) -> tuple[Array, Array]:
    """log w on a grid, held constant from where ν has no mass to speak of."""
    x = audit_grid(lax.stop_gradient(process._knee()))
    alive = process._log_rate(x) > process._log_rate(process._knee()) - 200
    x = jnp.minimum(x, jnp.max(jnp.where(alive, x, -jnp.inf)))
    return x, lax.stop_gradient(log_ratio(x))


def has_one_valley(process: Process, proposal: Distribution) -> Array:
    """Whether w falls and then, if at all, only rises, as `MarkLaw.window` assumes."""
    _, ratios = _ratio_profile(process, _users_law(process, proposal).log_ratio)
    hump = ratios - jnp.maximum(lax.cummin(ratios), lax.cummin(ratios, reverse=True))
    return jnp.all(hump < pick(1e-6, 1e-2))


def proposal_audits(process: Process, proposal: Distribution) -> list[Condition]:
    weights = jnp.exp(process._log_weight(real(_weight_grid(process))))
    law = _users_law(process, proposal)
    log_mass = cumulative.log_total(law.log_density, law.edges)
    # A bounded process may leave part of the proposal's mass above its support.
    missing = jnp.abs(log_mass) if process._upper == math.inf else log_mass
    resolved = cumulative.resolves(law.log_density, law.edges) & (missing < pick(1e-6, 1e-3))
    return [
        Condition(
            jnp.all(proposal.support(weights)),
            lambda: "proposal must dominate it: its support must hold every possible weight.",
        ),
        Condition(
            resolved, lambda: "proposal is too narrow or too rough. Use a broad, smooth one."
        ),
    ]
