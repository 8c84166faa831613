"""Each sampler's law, against integrals of the paper's densities."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcrm as crm

from .. import oracles
from ..reference import GROUPS
from ..support import KEY, Z, assert_mean, both_precisions, cases, extra, slow, z_scores
from ..table import SEVEN, TABLE

# At this level, no representation in the table drops atoms above the first edge to any effect.
LEVEL, DRAWS = 250, 40_000
EDGES = np.array([0.06, 0.12, 0.3, 0.7, np.inf])
RATES = np.array([0.5, 3.0])


@jax.jit
def statistics(log_weights):
    """Counts in weight bins, their total, and the Laplace functional of the atoms in the bins."""
    weights = jnp.exp(log_weights)
    above = jnp.stack([jnp.sum(weights > edge, axis=-1) for edge in EDGES], axis=-1)
    total = jnp.sum(jnp.where(weights > EDGES[0], weights, 0), axis=-1, keepdims=True)
    return jnp.concatenate([-jnp.diff(above), above[:, :1], jnp.exp(-RATES * total)], axis=-1)


def expected(family, parameters):
    tails = [oracles.integral(family, parameters, lambda _: 1, low) for low in EDGES[:-1]]
    laplace = [
        math.exp(
            -oracles.integral(family, parameters, lambda x, t=t: -math.expm1(-t * x), EDGES[0])
        )
        for t in RATES
    ]
    return np.concatenate([-np.diff([*tails, 0]), tails[:1], laplace])


def draw(representation):
    # The custom process depends only weakly on its cut-off, so it needs more draws to show 5%.
    more = 3 if isinstance(representation.process, crm.CustomProcess) else 1
    return crm.sample(KEY, representation, LEVEL, more * DRAWS)


def check_law(entry):
    atoms = draw(entry.representation())
    assert not np.isnan(atoms.log_weights).any()
    observed = statistics(atoms.log_weights)
    assert_mean(observed, expected(entry.family, entry.parameters))
    return atoms, observed


IN_CI = {(name, 64) for name in [*SEVEN, "beta-split", "gamma-lomax", "lomax-Bondesson"]}
IN_CI |= {(f"beta-{kind}", 64) for kind in ("InverseLevy", "Bondesson", "Rejection")}
IN_CI |= {(f"beta_prime-{kind}", 32) for kind in ("DecoupledBondesson", "Rejection")}
IN_CI |= {("stable-InverseLevy", 32), ("gamma-shuffled", 32)}
IN_CI |= {("gamma-InverseLevy", 32), ("custom-InverseLevy", 64)}
QUICK = {("gamma-InverseLevy", 64), ("gamma-Bondesson", 64), ("beta_prime-Rejection", 32)}
LAWS = [
    case if case in QUICK else (slow if case in IN_CI else extra)(*case)
    for case in itertools.product(TABLE, (64, 32))
]


@pytest.mark.parametrize(("name", "bits"), LAWS, indirect=["bits"])
def test_law(name, bits):
    entry = TABLE[name]
    _, observed = check_law(entry)
    # The same draws reject a mass that is 5% off, and so for the rate or concentration.
    mass, a, d = entry.parameters
    for wrong in [(1.05 * mass, a, d)] + [(mass, 1.05 * a, d)] * (entry.family == "custom"):
        assert np.abs(z_scores(observed, expected(entry.family, wrong))).max() > Z
    if d and entry.family != "stable" and isinstance(entry.build, type):
        check_law(entry._replace(parameters=(mass, a, 0.0)))


@pytest.mark.parametrize("index", [1, 2])
def test_the_check_rejects_other_parameters_that_are_five_percent_off(index):
    entry = TABLE["gamma-InverseLevy"]._replace(parameters=(6.0, 2.0, 0.6))
    wrong = np.array(entry.parameters) * (1 + 0.05 * np.eye(3)[index])
    assert np.abs(z_scores(check_law(entry)[1], expected("gamma", tuple(wrong)))).max() > Z


ENTRIES = [name for name in GROUPS if name.startswith("gamma") and name.endswith("poisson")]


@pytest.mark.slow
@pytest.mark.parametrize("name", cases(ENTRIES, [name for name in ENTRIES if "power" not in name]))
def test_atoms_enter_at_the_right_levels(name):
    """The traits that later levels hold are the reference bound."""
    (representation, _, n, level), value = GROUPS[name][0]
    atoms = draw(representation)
    use = -np.expm1(-n * np.asarray(atoms.weights))
    whole = 2 * math.log1p(n / 2)  # ψ(n) for the gamma process of mass 1 and rate 2
    kept = np.asarray(atoms.mask & (atoms.levels <= level))
    assert_mean(np.sum(use * kept, axis=-1), whole - value)
    assert_mean(kept.sum(-1), float(crm.expected_atoms(representation, level)) + 1e-300)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gamma", extra("beta"), extra("beta_prime")])
def test_power_law_rounds_match_the_literal_construction(family):
    mass, a, d = TABLE[f"{family}-PowerLaw"].parameters
    atoms, rng = draw(TABLE[f"{family}-PowerLaw"].representation()), np.random.default_rng(0)
    log_weights, levels = np.asarray(atoms.log_weights), np.asarray(atoms.levels)
    for k in (1, 2, 7, 140):
        size = 40_000
        breaks = rng.beta(
            1 - d, (1 if family == "beta_prime" else a) + d * np.arange(1, k + 1), (size, k)
        )
        marks = {
            "gamma": rng.gamma(a, 1 / a, size),
            "beta": 1,
            "beta_prime": rng.gamma(1, 1, size) / rng.gamma(a + d, 1, size),
        }[family]
        literal = np.log(marks * breaks[:, -1]) + np.log1p(-breaks[:, :-1]).sum(-1)
        assert stats.ks_2samp(log_weights[levels == k], literal).pvalue > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    cases(
        ["gamma-Rejection", "gamma-lomax", "beta-Rejection", "beta_prime-Rejection"],
        ["gamma-lomax", "beta-Rejection"],
    ),
)
def test_rejections_match_simulation(name):
    representation = TABLE[name].representation()
    empty = np.sum(~np.asarray(draw(representation).mask), axis=-1)
    assert_mean(empty, LEVEL - float(crm.expected_atoms(representation, LEVEL)))
    # Later rejections are few, and shrink like a power of the level.
    late = 1e6 - crm.expected_atoms(representation, 1e6)
    np.testing.assert_allclose(crm.expected_rejections(representation), late, rtol=2e-2)


@pytest.mark.parametrize("bits", [64, extra(32)], indirect=True)
def test_marks_whose_mass_lies_far_from_the_knee(bits):
    """With α + d = ε, a beta prime mark's log is Exp(1) / ε, up to terms of order one."""
    series = crm.Thinning(crm.BetaPrimeProcess(50, 1e-9))  # so heavy a mass keeps the first mark
    log_weights = np.asarray(crm.sample(KEY, series, 1, 40_000).log_weights[:, 0], float)
    assert stats.kstest(1e-9 * log_weights, "expon").pvalue > 1e-4


@pytest.mark.slow
def test_costs_count_the_papers_random_variables():
    def cost_and_atoms(name):
        representation = TABLE[name].representation()
        return float(crm.expected_cost(representation, LEVEL)), draw(representation)

    for name in ("gamma-DecoupledBondesson", "gamma-SizeBiased"):
        cost, atoms = cost_and_atoms(name)
        assert_mean(LEVEL + 3 * atoms.mask.sum(-1), cost)
    cost, atoms = cost_and_atoms("gamma-PowerLaw")
    assert_mean(LEVEL + np.sum(atoms.mask * (atoms.levels + 2), axis=-1), cost)
    cost, atoms = cost_and_atoms("beta-split")
    assert_mean(3 * LEVEL + 1 + 2 * atoms.mask[:, LEVEL:].sum(-1), cost)
    per_level = [
        crm.expected_cost(TABLE[f"gamma-{name}"].representation(), 1)
        for name in ("InverseLevy", "Bondesson", "Thinning", "Rejection")
    ]
    assert per_level == [2, 3, 3, 3]


@pytest.mark.slow
@both_precisions
@pytest.mark.parametrize(
    "name",
    cases(
        ["InverseLevy", "Bondesson", "DecoupledBondesson", "SizeBiased", "PowerLaw"], ["Bondesson"]
    ),
)
def test_pathwise_gradients_are_unbiased(name, bits):
    """With the count held fixed, a weight's mean is (kept mass) / (kept atoms)."""
    kind, level = getattr(crm, name), 4
    point = jnp.array([1.5, 2.0, 0.0 if "Bondesson" in name else 0.3])
    free = np.array([1.0, 1.0, float("Bondesson" not in name)])
    options = {} if name in ("InverseLevy", "Bondesson") else {"capacity": 40}

    def representation(p):
        return kind(crm.GammaProcess(p[0], p[1], p[2] * free[2]))

    def total(p):
        return crm.sample(KEY, representation(p), level, 20_000, **options).weights.sum(-1)

    def exact(p):
        kept = p[0] - 1e6 * crm.bound(representation(p), crm.Poisson(), 1e-6, level)
        return kept / crm.expected_atoms(representation(p), level)

    with jax.enable_x64():
        slope = jax.grad(exact)(np.asarray(point, float)) * crm.expected_atoms(
            representation(np.asarray(point, float)), level
        )
    slopes, slope = np.asarray(jax.jacfwd(total)(point)), np.asarray(slope)
    if name in ("SizeBiased", "PowerLaw"):  # the mass sets only the count, so its slope is rounding
        np.testing.assert_allclose(slopes[:, 0], 0, atol=1e-9 if bits == 64 else 1e-3)
        slopes, slope = slopes[:, 1:], slope[1:]
    assert_mean(slopes, slope)
