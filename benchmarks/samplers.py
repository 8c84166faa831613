"""Samplers against NumPy and SciPy."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcrm as crm
from jaxcrm.distributions import DirichletProcess, TruncatedCRM
from jaxcrm.numerics import elementary, polynomials, sums, variates

from . import baselines
from .baselines import Setting
from .timing import duration, header, once, race, row, times

PROCESSES = {"gamma": crm.GammaProcess, "beta": crm.BetaProcess, "beta prime": crm.BetaPrimeProcess}
KINDS = {
    crm.InverseLevy: baselines.inverse_levy,
    crm.Bondesson: baselines.bondesson,
    crm.Thinning: baselines.thinning,
    crm.Rejection: baselines.rejection,
    crm.DecoupledBondesson: baselines.decoupled_bondesson,
    crm.SizeBiased: baselines.size_biased,
    crm.PowerLaw: baselines.power_law,
}
# Runs on a shared host vary by half, so a time is the median of so many.
RUNS = 3
RNG = np.random.default_rng(0)


class Case(NamedTuple):
    kind: Any
    setting: Setting

    @property
    def name(self) -> str:
        return f"{self.kind.__name__}, {self.setting.family}, d={self.setting.d:g}"

    def representation(self) -> Any:
        return self.kind(PROCESSES[self.setting.family](*self.setting[1:4]))

    def ours(self) -> Callable[[], crm.Atoms]:
        key, s = jax.random.key(0), self.setting
        return lambda: crm.sample(key, self.representation(), s.level, s.draws)

    def capacity(self) -> int | None:
        return TruncatedCRM(self.representation(), self.setting.level).capacity or None

    def theirs(self) -> Callable[[], np.ndarray]:
        return functools.partial(KINDS[self.kind], RNG, self.setting)

    def resized(self, **changes: Any) -> "Case":
        return self._replace(setting=self.setting._replace(**changes))


def cases(families: tuple[str, ...] = tuple(PROCESSES)) -> Iterator[Case]:
    for kind in KINDS:
        discount = 0.0 if kind in (crm.Bondesson, crm.DecoupledBondesson) else 0.25
        yield from (Case(kind, Setting(family, 1.0, 2.0, discount)) for family in families)


def headline() -> None:
    columns = ["jaxcrm", "baseline", "its time", "speed-up"]
    header("Inverse Lévy and the Dirichlet process", ["sampler", *columns])
    for family, discount in (("gamma", 0.0), ("gamma", 0.25), ("beta", 0.0)):
        case = Case(crm.InverseLevy, Setting(family, 1.0, 2.0, discount))
        series, few = (
            Case(crm.Bondesson, case.resized(d=0.0).setting),
            case.resized(draws=10).setting,
        )
        roots = functools.partial(baselines.brentq_atoms, RNG, few)
        uniforms = functools.partial(RNG.random, case.setting.shape)
        ours, floor, bondesson = race(case.ours(), uniforms, series.theirs(), seconds=3)
        (brentq,) = race(roots, rounds=2)
        row(case.name, duration(ours), "NumPy's uniforms", duration(floor), times(floor / ours))
        row("", "", "NumPy Bondesson", duration(bondesson), times(bondesson / ours))
        row(
            "",
            "",
            "`brentq`, scaled from 10 draws",
            duration(1000 * brentq),
            times(1000 * brentq / ours),
        )
    key, shape = jax.random.key(0), (10_000, 99)
    by_jax = jax.jit(
        lambda key, a: baselines.stick_breaking(jax.random.beta(key, 1.0, a, shape), jnp)
    )
    ours, by_numpy = race(
        lambda: DirichletProcess(2.0, 100, sticks=True).sample(key, (10_000,)),
        lambda: baselines.stick_breaking(RNG.beta(1.0, 2.0, shape)),
    )
    (slow,) = race(lambda: by_jax(key, 2.0))
    row(
        "DirichletProcess(sticks=True)",
        duration(ours),
        "NumPy beta sticks",
        duration(by_numpy),
        times(by_numpy / ours),
    )
    row("", "", "`jax.random.beta` sticks", duration(slow), times(slow / ours))
    case = Case(crm.PowerLaw, Setting("gamma", 1.0, 2.0, 0.25))
    ours, slow = race(
        case.ours(), lambda: baselines.quadratic_power_law(RNG, case.setting), rounds=2
    )
    row(case.name, duration(ours), "the paper's, in NumPy", duration(slow), times(slow / ours))


def small_concentrations() -> None:
    header("Inverse Lévy draws of a beta process", ["concentration", "time", "over the first"])
    values = (2.0, 0.1, 1e-2, 1e-3, 1e-6)
    seconds = race(
        *(Case(crm.InverseLevy, Setting("beta", 1.0, a, 0.0)).ours() for a in values), seconds=5
    )
    for a, own in zip(values, seconds, strict=True):
        row(f"{a:g}", duration(own), times(own / seconds[0]))


def _measure(case: Case) -> list[float]:
    """The times of an eager call, of one inside `jit`, of NumPy's, and of its uniform numbers."""
    s, capacity = case.setting, case.capacity()

    @jax.jit
    def weights(key: jax.Array, own: Any) -> jax.Array:
        return crm.sample(key, own, s.level, s.draws, capacity=capacity).weights

    inside = functools.partial(weights, jax.random.key(0), case.representation())
    calls = case.ours(), inside, case.theirs(), functools.partial(RNG.random, s.shape, s.dtype)
    return np.median([race(*calls, seconds=0.4) for _ in range(RUNS)], axis=0).tolist()


def every_sampler() -> None:
    speeds = ["eager", "speed-up", "inside `jit`", "speed-up", "over NumPy's uniforms"]
    header("Every sampler", ["sampler", *speeds, "peak over output", "float32: speed-ups"])
    ratios = []
    for case in cases():
        eager, inside, theirs, uniforms = _measure(case)
        with jax.enable_x64(False):
            eager32, inside32, theirs32, _ = _measure(case.resized(dtype=np.float32))
        ratios.append((theirs / eager, theirs / inside, theirs32 / eager32, theirs32 / inside32))
        gains = list(map(times, ratios[-1]))
        peak, output = _memory(case)
        double = duration(eager), gains[0], duration(inside), gains[1], times(eager / uniforms)
        row(case.name, *double, times(peak / output), ", ".join(gains[2:]))
    means = [times(math.exp(mean)) for mean in np.log(ratios).mean(0)]
    row("geometric mean", "", means[0], "", means[1], "", "", ", ".join(means[2:]))


def passes() -> None:
    """The steps that a series is made of. Their sum is the floor of its time."""
    header("One pass over 1e6 numbers, inside `jit`", ["pass", "time", "over NumPy's uniforms"])
    key, shape = jax.random.key(0), (10_000, 100)
    x = jnp.asarray(RNG.random(shape))
    steps = {
        "a copy": (jnp.negative, x),
        "uniform numbers": (functools.partial(variates.uniform, shape=shape), key),
        "the same by `jax.random.uniform`": (lambda key: jax.random.uniform(key, shape), key),
        "a logarithm": (elementary.log, x.ravel()),
        "an exponential": (polynomials.exp, x.ravel()),
        "a running sum": (sums.cumsum, x),
    }
    calls = [functools.partial(jax.jit(step), given) for step, given in steps.values()]
    calls.append(functools.partial(RNG.random, shape))
    *seconds, floor = np.median([race(*calls, seconds=1) for _ in range(RUNS)], axis=0)
    for name, own in zip(steps, seconds, strict=True):
        row(name, duration(own), times(own / floor))


def _memory(case: Case) -> tuple[int, int]:
    """XLA's own account of the peak bytes, and of the output's."""
    s, own, key = case.setting, case.representation(), jax.random.key(0)
    capacity = case.capacity()
    draw = jax.jit(lambda key, own: crm.sample(key, own, s.level, s.draws, capacity=capacity))
    usage = draw.lower(key, own).compile().memory_analysis()
    return usage.temp_size_in_bytes + usage.output_size_in_bytes, usage.output_size_in_bytes


def scaling() -> None:
    growth = [f"{what} at 10× {axis}" for axis in ("level", "draws") for what in ("time", "memory")]
    header("Growth", ["sampler", *growth])
    for case in cases(("gamma",)):
        larger = (case.resized(level=1000), case.resized(draws=100_000))
        base, *later = race(case.ours(), *(big.ours() for big in larger))
        peak = _memory(case)[0]
        pairs = [
            (time / base, _memory(big)[0] / peak) for time, big in zip(later, larger, strict=True)
        ]
        row(case.name, *(times(ratio) for pair in pairs for ratio in pair))


def single_draws() -> None:
    columns = ["100 atoms, inside `jit`", "eager", "NumPy", "level 1e6", "NumPy"]
    header("One draw with fresh parameters", ["sampler", *columns])
    for case in cases(("gamma",)):
        small, large = case.resized(draws=1), case.resized(draws=1, level=1_000_000)
        capacity = small.capacity()

        def draw(fresh: Any, case: Case = case, capacity: int | None = capacity) -> jax.Array:
            key, rate = fresh
            own = case.resized(a=rate).representation()
            return crm.sample(key, own, 100, capacity=capacity).log_weights

        keys, rates = jax.random.split(jax.random.key(0), 200), jnp.linspace(1.9, 2.0, 200)
        loop = functools.partial(jax.jit(functools.partial(jax.lax.map, draw)), (keys, rates))
        inside, *rest = race(loop, small.ours(), small.theirs())
        rest += race(large.ours(), large.theirs())
        row(case.name, duration(inside / len(rates)), *map(duration, rest))


def _cold(function: Callable[[], Any]) -> float:
    jax.clear_caches()
    return once(function)


def first_calls() -> None:
    beta = jax.jit(lambda key, a: jax.random.beta(key, 1.0, a, (10_000, 100)))
    reference = functools.partial(beta, jax.random.key(0), 2.0)
    cold, warm = _cold(reference), once(reference)
    title = f"First calls; `jax.random.beta` spends {1 - warm / cold:.0%} of its own compiling"
    columns = ["`jax.random.beta`", "`sample`", "`bound`", "normalized `bound`", "worst ratio"]
    header(title, ["representation", *columns])
    for case in cases():
        own = case.representation()
        plain = crm.Bernoulli() if case.setting.family == "beta" else crm.Poisson()
        bounds = [
            functools.partial(crm.bound, own, likelihood, 100, 100)
            for likelihood in (plain, crm.Categorical())
        ]
        calls = (reference, case.ours(), *bounds)
        firsts = np.min([[_cold(call) for call in calls] for _ in range(2)], axis=0)
        row(case.name, *map(duration, firsts), times(max(firsts[1:]) / firsts[0]))


def compensated() -> None:
    header("`Compensated` over `Exchangeable`", ["process", "1e5 draws of 10", "1e4 draws of 100"])
    key = jax.random.key(0)
    for process in (crm.GammaProcess(1, 2, 0.5), crm.BetaProcess(1, 2, 0.5), crm.PitmanYor(1, 0.5)):
        ratios = []
        for level in (10, 100):
            plain, raised = race(
                *(
                    functools.partial(crm.sample, key, kind(process), level, 10**6 // level)
                    for kind in (crm.Exchangeable, crm.Compensated)
                ),
                seconds=2,
            )
            ratios.append(times(raised / plain))
        row(f"`{type(process).__name__}`", *ratios)
