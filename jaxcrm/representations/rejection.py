"""The rejection series."""

from collections.abc import Callable, Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arguments.conditions import Condition
from ..numerics.cumulative import Function, Tails, with_knee
from ..numerics.elementary import expm1, log
from ..numerics.incomplete_gamma import log_gamma_cdf, log_gamma_survival
from ..numerics.inversion import Prepare
from ..numerics.precision import eps, pick, real, tiny
from ..numerics.quadrature import Integral
from ..numerics.special import safe_exp, safe_log
from ..processes.base import Process, as_process
from ..processes.coordinate import audit_grid, log_stretch
from ..processes.recipes import Dominated
from .counts import Marked, accept
from .dropped import Slice, laplace_probes
from .series import Series, Walk, arrivals_of, ranked_slice
from .sites import Latents, Site, flip_site


class Rejection(Series):
    """The inverse-Lévy series of a larger measure μ, with each atom kept with chance dν/dμ.

    From Rosiński (2001). A rejected atom leaves its slot empty.

    Args:
        process: The process.
        proposal: A process μ >= ν. The default is the paper's: a Lomax process without a discount
            and a stable one with it, or θ^(-1-d) on (0, 1) for the beta process. For a gamma
            process with a small discount, the `LomaxProcess` of the same parameters is far better.
    """

    proposal: Process | None

    def __init__(self, process: Process, proposal: Process | None = None) -> None:
        self.process = as_process("process", process)
        self.proposal = None if proposal is None else as_process("proposal", proposal)

    def _conditions(self) -> Iterator[Condition]:
        if self.proposal is not None:
            covers = self.proposal._upper >= self.process._upper
            yield Condition(covers, lambda: "proposal must dominate it, but has a smaller support.")
        elif (default := Dominated.find(self.process)) is None:
            yield from Dominated.requirements(self.process)
        else:
            for holds, message in default.conditions:
                yield Condition(holds, _for_default(message))

    def _needs_audit(self) -> bool:
        return self.proposal is not None

    def _audits(self) -> list[Condition]:
        process, proposal = self.process, self._proposal()
        x = jnp.concatenate([audit_grid(process._knee()), audit_grid(proposal._knee())])
        target = process._log_rate(x)
        other = self._log_proposal(x)
        slack = pick(1e-9, 1e-5) + 32 * eps() * (jnp.abs(target) + jnp.abs(x))
        message = "proposal must dominate it, and its density is smaller at some weights."
        return [Condition(jnp.all(target <= other + slack), lambda: message)]

    def _proposal(self) -> Process:
        return Dominated.of(self.process).envelope() if self.proposal is None else self.proposal

    def _same_coordinate(self) -> bool:
        return self.proposal is None or self.proposal._upper == self.process._upper

    def _to_proposal(self, x: Array) -> Array:
        if self._same_coordinate():
            return x
        return self._proposal()._coordinate(self.process._log_weight(x))

    def _from_proposal(self, y: Array) -> Array:
        if self._same_coordinate():
            return y
        return self.process._coordinate(self._proposal()._log_weight(y))

    def _log_proposal(self, x: Array) -> Array:
        """The log density of μ in the process's coordinate."""
        if self._same_coordinate():
            return self._proposal()._log_rate(x)
        log_weight = self.process._log_weight(x)
        return self._proposal()._log_intensity(log_weight) + log_stretch(x, self._upper)

    def _propose(self, arrivals: Array) -> tuple[Array, Array]:
        """The proposed log-weights, and the log chance of keeping each."""
        if self.proposal is None and (shortcut := Dominated.of(self.process).atoms):
            return shortcut(arrivals)

        def propose(proposal: Process) -> tuple[Array, Array]:
            return self._judge(proposal, proposal._invert(log(arrivals)))

        return self._proposal()._by_shape(propose)

    def _judge(self, proposal: Process, y: Array) -> tuple[Array, Array]:
        """`_propose`, given the proposal's coordinates."""
        x = self._from_proposal(y)
        log_weight = proposal._log_weight(y)
        if self._same_coordinate():
            log_chance = self.process._log_rate(x) - proposal._log_rate(x)
        else:
            log_chance = self.process._log_rate(x) - self._log_proposal(x)
            log_chance = jnp.where(log_weight < log(self._upper), log_chance, -1e30)
        return log_weight, jnp.where(log_chance < 0, log_chance, 0.0)

    def _mark(self, key: Array, arrivals: Array) -> Marked:
        return accept(key, *self._propose(arrivals))

    def _sites(self, level: int, capacity: int) -> list[Site]:
        def log_chance(representation: Rejection, earlier: Latents) -> Array:
            return representation._propose(arrivals_of(earlier))[1]

        kept = flip_site("kept", level, log_chance, "log_gaps")
        return [*super()._sites(level, capacity), kept]

    def _assemble(self, latents: Latents, level: int, capacity: int) -> Array:
        return jnp.where(latents["kept"] == 1, self._propose(arrivals_of(latents))[0], -jnp.inf)

    def _beyond(self, log_arrival: Array) -> Slice:
        return Slice(self.process, cut=self._from_proposal(self._proposal()._invert(log_arrival)))

    def _walk(self, prepare: Prepare) -> Walk:
        process = self.process
        proposal = self._proposal()
        log_rank = self._log_rank()
        invert, own = (each._prepared_inverse(prepare) for each in (proposal, process))

        def lead(log_count: Array) -> tuple[Array, Array]:
            x = own(log_count)
            refused = safe_exp(log_rank(x)) - jnp.exp(log_count)
            return process._log_weight(x), jnp.maximum(refused, 0.0)

        return Walk(
            lambda key, arrivals: accept(key, *self._judge(proposal, invert(log(arrivals)))),
            lambda log_arrival: Slice(process, cut=self._from_proposal(invert(log_arrival))),
            lead=lead,
        )

    def _log_rank(self) -> Function:
        """x ↦ the log expected number of proposals above x."""
        log_tail = self._proposal()._log_tail()
        return lambda x: log_tail(self._to_proposal(x))

    def _ranked_by(self, level: Array, log_rank: Function) -> Slice:
        hint = ranked_slice(self.process, level, self._proposal()._curve())
        assert hint.centre is not None
        return hint._replace(
            log_fraction=lambda x: log_gamma_cdf(level, log_rank(x)),
            centre=self._from_proposal(hint.centre),
        )

    def _dropped(self, level: Array) -> Slice:
        return self._ranked_by(level, self._log_rank())

    def _dropped_share(self, level: Array) -> Callable[[Array], Integral]:
        log_rank = self._log_rank()
        log_tail = self.process._log_tail()
        probes = laplace_probes(None, True)

        def share(log_t: Array) -> Integral:
            tilted = self.process._tilted_curve(log_t).function

            def log_tilted_rank(x: Array) -> Array:
                # Above x lie the rejected proposals, and the atoms that survive the tilt.
                rank = log_rank(x)
                rejected = rank + safe_log(-expm1(log_tail(x) - rank))
                return jnp.logaddexp(jnp.maximum(rejected, -1e30), tilted(x)[0])

            return self._ranked_by(level, log_tilted_rank).integrate(probes(log_t))

        return share

    def _atoms(self, level: Array) -> Array:
        log_rank = self._log_rank()
        return self._dropped(level).mass_of(lambda x: log_gamma_survival(level, log_rank(x)))

    def _rejections(self) -> Array:
        """∫ (μ - ν), which is infinite unless dν/dμ tends to 1 fast enough."""
        process = self.process

        def shortfall(x: Array) -> Array:
            return -expm1(process._log_rate(x) - self._log_proposal(x))

        def log_excess(x: Array) -> Array:
            return self._log_proposal(x) + log(jnp.maximum(shortfall(x), tiny()))

        # Once 1 - dν/dμ sinks towards rounding, the excess is continued as an exponential.
        grid = process._knee() + real(np.arange(-40.0, -3.0))
        visible = shortfall(grid) > pick(1e-7, 1e-3)
        low = lax.stop_gradient(jnp.min(jnp.where(visible, grid, grid[-1])))
        slope = jnp.where(jnp.any(visible), log_excess(low + 1) - log_excess(low), 1.0)
        edges = with_knee(process._edges(), self._from_proposal(self._proposal()._knee()))
        total = jnp.exp(Tails(log_excess, edges).above(low)) + jnp.exp(log_excess(low)) / slope
        if not self._same_coordinate():  # every proposal above the support is rejected
            total += jnp.exp(self._log_rank()(real(1e3)))
        return jnp.where(slope > pick(1e-6, 1e-3), total, jnp.inf)


def _for_default(message: Callable[[], str]) -> Callable[[], str]:
    return lambda: f"for the default proposal to dominate it, {message()}"
