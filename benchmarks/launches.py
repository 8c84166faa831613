"""Compile for an H100 on a machine that has none, and count launches, waits and memory.

Nothing runs. `make launches` builds the environment that this needs.
"""

import argparse
import functools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.experimental import topologies
from numpyro import handlers
from numpyro.infer.util import potential_energy

import jaxcrm as crm
from jaxcrm import mixtures
from jaxcrm.demo import galaxies
from jaxcrm.distributions import CRMReparam, DirichletProcess, TruncatedNCRM
from jaxcrm.factors import Counts as CountCells
from jaxcrm.factors.gamma import ascent
from jaxcrm.factors.slab import ascent as slab
from jaxcrm.factors.slab.priors import ChanceDensity
from jaxcrm.factors.slab.state import Factors
from jaxcrm.mixtures.sampler import hamiltonian

from .inference import mixing_of, mixture
from .timing import header, row

ATOMS = DRAWS = 10**8
MEMBERS = 10_000
LAUNCH = re.compile(r" (?:fusion|sort|custom-call)\(")


class Counts(NamedTuple):
    launches: int
    waits: int
    longest_loop: int


def count(text: str) -> Counts:
    """From XLA's text. A loop of unknown length is one wait, and its body is counted once."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))

    @functools.cache
    def of(name: str) -> Counts:
        launches = waits = longest = 0
        for line in bodies[name].splitlines():
            if not re.search(r" (while|conditional|call)\(", line):
                launches += bool(LAUNCH.search(line))
                continue
            known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            trips = int(known[1]) if known else 1
            waits += " call(" not in line and not known
            for called in set(re.findall(r"%([\w.-]+)", line)) & set(bodies):
                inner = of(called)
                launches, waits = launches + trips * inner.launches, waits + trips * inner.waits
                longest = max(longest, trips * max(inner.longest_loop, 1))
        return Counts(launches, waits, longest)

    return of(re.findall(r"^ENTRY %(\S+)", text, re.M)[0])


class Case(NamedTuple):
    name: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...]


def _plain_bondesson(key: jax.Array, c: jax.Array) -> jax.Array:
    gaps, marks = jax.random.exponential(key, (2, ATOMS // 100, 100))
    return jnp.log(marks) - jnp.cumsum(gaps, axis=-1) / c


def _plain_estimate(key: jax.Array, c: jax.Array) -> jax.Array:
    return jnp.mean(c * jnp.log1p(5 * jnp.exp(-jax.random.gamma(key, 20.0, (DRAWS,)) / c)))


def _representations(family: Callable[..., Any]) -> Iterator[Any]:
    plain, discounted = family(1, 2), family(1, 2, 0.25)
    yield from (crm.Bondesson(plain), crm.DecoupledBondesson(plain))
    kinds = crm.InverseLevy, crm.Exchangeable, crm.Compensated, crm.Thinning, crm.Rejection
    yield from (kind(discounted) for kind in (*kinds, crm.SizeBiased, crm.PowerLaw))


def _name(own: Any) -> str:
    return f"{type(own).__name__}, {type(own.process).__name__.removesuffix('Process').lower()}"


def samplers() -> Iterator[Case]:
    key = jax.random.key(0)
    yield Case("plain JAX: a Bondesson series", _plain_bondesson, (key, 2.0))
    for own in (*_representations(crm.GammaProcess), *_representations(crm.BetaProcess)):
        law = crm.distributions.TruncatedCRM(own, 100)
        draw = functools.partial(
            crm.sample, level=100, shape=ATOMS // law.event_shape[0], capacity=law.capacity or None
        )
        yield Case(_name(own), draw, (key, own))
    law = DirichletProcess(2.0, 100, sticks=True)
    yield Case("DirichletProcess", lambda key, law: law.sample(key, (ATOMS // 100,)), (key, law))


def estimates() -> Iterator[Case]:
    key = jax.random.key(0)
    yield Case("plain JAX: the mean of a closed form", _plain_estimate, (key, 2.0))
    for likelihood in (crm.Poisson(), crm.Categorical()):
        for own in _representations(crm.GammaProcess):
            if type(own) is crm.Exchangeable:
                continue
            for kind in (crm.estimate_bound, crm.miss_probability):
                run = functools.partial(kind, likelihood=likelihood, n=5, level=20, draws=DRAWS)
                yield Case(f"{kind.__name__}, {likelihood!r}, {_name(own)}", run, (key, own))
    for draws in (DRAWS // 10, DRAWS * 10):
        run = functools.partial(
            crm.estimate_bound, likelihood=crm.Poisson(), n=5, level=20, draws=draws
        )
        yield Case(
            f"estimate_bound, Bondesson, {draws:.0e} draws",
            run,
            (key, crm.Bondesson(crm.GammaProcess(1, 2))),
        )


def batches() -> Iterator[Case]:
    key, masses = jax.random.key(0), np.linspace(1, 2, MEMBERS)
    many = crm.GammaProcess(masses, 2)
    for own in (crm.InverseLevy(many), crm.Bondesson(many)):
        for likelihood in (crm.Poisson(), crm.Categorical()):
            run = functools.partial(crm.bound, likelihood=likelihood, n=100, level=20)
            yield Case(f"10,000 bounds, {likelihood!r}, {_name(own)}", run, (own,))
    for own in _representations(lambda _, *rest: crm.GammaProcess(masses, *rest)):
        if type(own) is crm.Exchangeable:
            continue
        for kind in (crm.estimate_bound, crm.miss_probability):
            run = functools.partial(
                kind, likelihood=crm.Categorical(), n=5, level=20, draws=MEMBERS
            )
            yield Case(f"10,000 normalized {kind.__name__}, {_name(own)}", run, (key, own))
    for level in (100, ATOMS // MEMBERS):
        yield Case(
            f"10,000 processes at level {level:,}",
            functools.partial(crm.sample, level=level),
            (key, many),
        )

    def gradient(z: dict[str, jax.Array], prior: dist.Distribution) -> Any:
        model = handlers.reparam(mixture, {} if "log_w" in z else {"log_w": CRMReparam()})
        arguments = (lambda: mixing_of(prior), galaxies())
        return jax.grad(lambda z: potential_energy(model, arguments, {}, z))(z)

    z = {"log_w": np.zeros(84), "mu": np.zeros(85), "sigma": 0.0}
    exchangeable = TruncatedNCRM(crm.Exchangeable(crm.GammaProcess(1, 1, 0.25)), 85)
    yield Case("NUTS gradient, Exchangeable", gradient, (z, exchangeable))
    yield Case(
        "NUTS gradient, DirichletProcess", gradient, (z, DirichletProcess(1.0, 85, sticks=True))
    )
    z = {"log_w_last": 0.0, "log_w_arrivals": np.zeros(39), "mu": np.zeros(39), "sigma": 0.0}
    compensated = TruncatedNCRM(crm.Compensated(crm.GammaProcess(1, 1, 0.25)), 39)
    yield Case("NUTS gradient, Compensated", gradient, (z, compensated))


def sweeps() -> Iterator[Case]:
    y, key = np.random.default_rng(0).normal(size=(10**6, 5)), jax.random.key(0)
    state = mixtures.start(key, y, crm.PitmanYor(1, 0.25), level=32)
    yield Case("a Gibbs sweep, 1e6 points in 5 dimensions", mixtures.sweep, (key, state))
    position = jax.tree.map(lambda x: x[None], state._chain.position)
    one = jax.jit(lambda key, *given: hamiltonian.step(key, np.uint32(0), *given, 32))
    yield Case("a Hamiltonian step of the same points", one, (key, state._problem, position))


def factors() -> Iterator[Case]:
    rows, columns, slots = 1024, 2000, 32

    def side(items: int) -> ascent.Gammas:
        return ascent.Gammas(*np.ones((3, items, slots)), np.ones((1, slots)), np.ones((1, slots)))

    block, on = (
        ascent.CountBlock(np.ones((rows, columns)), *np.ones((2, rows, 1))),
        np.ones(slots, bool),
    )
    entries = side(columns)._replace(prior_scale=np.ones((columns, slots)))
    ones = np.ones(columns)
    given = ascent.Tilt(*np.ones((3, 256))), ascent.GammaSetting(on, on, True, 0.0, 1.0, ones)
    yield Case(
        "a round of factors, 1,024 × 2,000",
        ascent.ascent_for(CountCells),
        (side(rows), entries, block, *given),
    )
    beliefs = slab.Beliefs(Factors.blank(rows, columns, slots), ones, ones)
    cells = slab.RealBlock(block.y, block.y, block.is_row)
    given = ChanceDensity(*np.ones((3, 113))), slab.SlabSetting(on, on, True, 1.0, ones, ones)
    yield Case("the same of real cells, with gaps", slab.ascend, (beliefs, cells, *given))


SECTIONS = {
    "samplers": samplers,
    "estimates": estimates,
    "batches": batches,
    "sweeps": sweeps,
    "factors": factors,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.launches", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)} (default: all)")
    parser.add_argument("--only", default="", help="a pattern for the rows to compile")
    options = parser.parse_args()
    description = Path(__file__).with_name("h100.txt").read_text()
    (device,) = topologies.get_topology_desc(
        platform="cuda", topology="1x1x1", target_config=description
    ).devices
    sharding = jax.sharding.SingleDeviceSharding(device)

    def described(x: Any) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(x)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=sharding)

    for title in options.sections or SECTIONS:
        header(title, ["work", "launches", "waits", "longest counted loop", "peak", "over output"])
        for name, function, arguments in SECTIONS[title]():
            if not re.search(options.only, name):
                continue
            program = jax.jit(function).lower(*jax.tree.map(described, arguments)).compile()
            memory = program.memory_analysis()
            peak = memory.temp_size_in_bytes + memory.output_size_in_bytes
            ratio = f"{peak / memory.output_size_in_bytes:.2f}×" * (
                memory.output_size_in_bytes > 1e6
            )
            row(name, *(f"{x:,}" for x in count(program.as_text())), f"{peak / 1e6:,.0f} MB", ratio)


if __name__ == "__main__":
    main()
