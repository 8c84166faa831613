"""Arguments as people pass them, and the errors for those that are wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxcrm as crm
from jaxcrm.distributions import DirichletProcess, LikelihoodProcess, TruncatedCRM, TruncatedNCRM

from ..support import KEY, assert_mean, both_precisions

GAMMA, BETA, POISSON = crm.GammaProcess(1, 2), crm.BetaProcess(1, 2), crm.Poisson()
SERIES, ROUNDS = crm.Bondesson(GAMMA), crm.DecoupledBondesson(GAMMA)
STICKS, PRIOR = DirichletProcess(1, 5), dist.Gamma(2.0, 2.0)


def custom(log_density, **options):
    return crm.CustomProcess(lambda x, _: log_density(x), None, **options)


def rising(x):
    return -x + 2 * jnp.log1p(3 * jnp.exp(x)) - jnp.exp(x)


BAD = [
    (lambda: crm.GammaProcess(0, 1), "mass must be positive.*got 0"),
    (lambda: crm.GammaProcess(-1, 1), "mass must be positive.*got -1"),
    (lambda: crm.GammaProcess(np.nan, 1), "mass must be positive.*got nan"),
    (lambda: crm.GammaProcess([1, np.inf], 1), "mass must be positive and finite"),
    (lambda: crm.GammaProcess("1", 1), "mass must be a real number"),
    (lambda: crm.GammaProcess([1, 2], [1, 2, 3]), "must broadcast"),
    (lambda: crm.LomaxProcess(1, 0), "rate must be positive"),
    (lambda: crm.GammaProcess(1, 1, 1), r"discount must be in \[0, 1\), got 1"),
    (lambda: crm.StableProcess(1, 0), r"discount must be in \(0, 1\)"),
    (lambda: crm.BetaProcess(1, -0.5, 0.5), "concentration must be finite and above -discount"),
    (lambda: crm.NegativeBinomial(0), "failures must be positive"),
    (lambda: jax.jit(lambda d: crm.GammaProcess(-1, 1, d))(0.1), "mass must be positive"),
    (lambda: GAMMA.tail(-1), "weight must be at least 0"),
    (
        lambda: crm.Bondesson(crm.GammaProcess(1, 1, 0.5)),
        "discount must be 0.*do apply: InverseLevy, .*PowerLaw",
    ),
    (
        lambda: crm.Bondesson(crm.BetaProcess(1, 0.5)),
        r"split=True.*do apply.*Bondesson\(split=True\)",
    ),
    (lambda: crm.Bondesson(GAMMA, split=True), "beta process alone"),
    (lambda: crm.Bondesson(SERIES), "process must be a process"),
    (lambda: crm.DecoupledBondesson(GAMMA, -1), "^xi must be positive"),
    (lambda: crm.PowerLaw(crm.StableProcess(1, 0.5)), "do apply: InverseLevy, SizeBiased.$"),
    (lambda: crm.PowerLaw(crm.BetaPrimeProcess(1, -0.2, 0.5)), "concentration must be positive"),
    (lambda: crm.Rejection(crm.BetaProcess(1, 0.5)), "default proposal to dominate"),
    (lambda: crm.Rejection(GAMMA, crm.LomaxProcess(0.99, 2)), "proposal must dominate"),
    (lambda: crm.Rejection(GAMMA, BETA), "proposal must dominate"),
    (lambda: crm.Thinning(GAMMA, dist.Beta(1.0, 1.0)), "proposal must dominate"),
    (lambda: crm.Thinning(GAMMA, dist.Poisson(1.0)), "proposal must be a continuous"),
    (lambda: crm.Thinning(crm.LomaxProcess(1, 1)), "no default proposal"),
    (lambda: crm.SizeBiased(GAMMA, crm.Bernoulli()), "needs weights of at most 1"),
    (lambda: crm.via_gamma(GAMMA), "process must be one BetaProcess"),
    (lambda: custom(lambda x: -0.5 * x - jnp.exp(x)), "infinite total mass"),
    (lambda: custom(lambda x: -2 * x - jnp.exp(x)), "diverges at small weights"),
    (lambda: custom(lambda x: -x), "diverges at large weights"),
    (lambda: custom(lambda x: -x + jnp.log1p(-jnp.exp(x))), "pass it as upper"),
    (lambda: custom(lambda x: -x - jnp.exp(x) + (x > -0.123)), "a jump"),
    (lambda: custom(lambda x: jnp.stack([x, x])), "must return one number"),
    (lambda: crm.Bondesson(custom(rising)), "must never increase"),
    (lambda: crm.sample(0, GAMMA, 5), r"key must be.*jax.random.key\(seed\)"),
    (lambda: crm.sample(GAMMA, KEY, 5), "key must be.*first argument"),
    (lambda: crm.sample(jax.random.split(KEY), GAMMA, 5), "single key"),
    (lambda: crm.sample(KEY, 5, GAMMA), "representation must be.*order of the arguments"),
    (lambda: crm.sample(KEY, GAMMA, 2.5), "level must be a whole number.*2.5"),
    (lambda: jax.jit(lambda k: crm.sample(KEY, GAMMA, k))(5), "level must not be traced"),
    (lambda: crm.sample(KEY, GAMMA, 5, shape=-1), "shape must be a whole number"),
    (lambda: crm.sample(KEY, GAMMA, 1e6, shape=1e6), "GiB.*Lower shape or level"),
    (lambda: crm.sample(KEY, GAMMA, 5, capacity=9), "capacity must be left out"),
    (lambda: jax.jit(lambda own: crm.sample(KEY, own, 5))(ROUNDS), "capacity must be given"),
    (lambda: crm.sample_traits(KEY, jnp.zeros(3), POISSON, 5), "atoms must be"),
    (lambda: crm.bound(GAMMA, crm.Bernoulli(), 5, 3), "needs weights of at most 1"),
    (lambda: crm.bound(GAMMA, crm.Poisson, 5, 3), r"Call the class.*Poisson\("),
    (lambda: crm.bound(POISSON, GAMMA, 5, 3), "representation must be"),
    (lambda: crm.bound(GAMMA, POISSON, -5, 3), "n must be finite and at least 0"),
    (lambda: crm.bound(crm.via_gamma(BETA), crm.Categorical(), 5, 3), "no normalized bound"),
    (lambda: crm.choose_level(GAMMA, POISSON, 0.01, 100), "tolerance must lie between 0 and 1"),
    (lambda: crm.estimate_bound(KEY, GAMMA, POISSON, 5, 3, draws=1), "draws must be"),
    (lambda: crm.tune(ROUNDS, POISSON, 5, 0.1, optimizer="adam"), "optimizer must be"),
    (lambda: crm.Hyperprior(crm.GammaProcess, mass=1, rate=1), "must include a NumPyro prior"),
    (
        lambda: crm.choose_level(STICKS, crm.Categorical(), 5, 0.1),
        "DirichletProcess.from_tolerance",
    ),
    (lambda: crm.sample(KEY, TruncatedNCRM(GAMMA, 5), 5), r"its .representation.*sample\(key\)"),
    (lambda: crm.Hyperprior(DirichletProcess, concentration=PRIOR), "a may be a prior"),
    (lambda: crm.Hyperprior(STICKS, concentration=PRIOR), "got the distribution DirichletProcess"),
    (lambda: crm.GammaProcess(PRIOR, 1), r'numpyro.sample\("mass", prior\).*Hyperprior'),
    (lambda: crm.sample(KEY, crm.Hyperprior(crm.GammaProcess, mass=PRIOR, rate=1), 5), "Draw the"),
    (lambda: DirichletProcess.from_tolerance(dist.HalfCauchy(1.0), 5, 0.1), "mean is inf"),
    (lambda: DirichletProcess(0, 5), "concentration must be positive"),
    (lambda: TruncatedNCRM(GAMMA, 0), "level must be a whole number of at least 1"),
    (lambda: TruncatedCRM(GAMMA, 5).log_prob(np.zeros(4)), "must have 5 log-weights"),
    (lambda: LikelihoodProcess(crm.Bernoulli(), [0.5]), "needs weights of at most 1"),
]


@pytest.mark.parametrize(("call", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_concrete_arguments(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_distribution_is_looked_for_in_the_wrong_module():
    with pytest.raises(AttributeError, match="from jaxcrm.distributions import DirichletProcess"):
        crm.DirichletProcess(1, 5)


def test_bad_traced_arguments_give_nan():
    @jax.jit
    def results(mass, discount, level):
        series = crm.Bondesson(crm.GammaProcess(mass, 2, discount))
        slope = jax.grad(lambda k: crm.closed_form_bound(series, POISSON, 5, k))(level)
        return [crm.bound(series, POISSON, 5, level), slope, crm.expected_cost(series, level)], [
            crm.sample(KEY, series, 3).log_weights
        ]

    assert np.isfinite(np.hstack(jax.tree.leaves(results(1.0, 0.0, 3.0)))).all()
    for bad in [(0.0, 0.0, 3.0), (np.nan, 0.0, 3.0), (1.0, 0.3, 3.0)]:
        assert np.isnan(np.hstack(jax.tree.leaves(results(*bad)))).all()
    assert np.isnan(results(1.0, 0.0, -1.0)[0]).all()
    undominated = jax.jit(
        lambda mass: crm.sample(KEY, crm.Rejection(GAMMA, crm.LomaxProcess(mass, 2)), 3)
    )
    assert np.isnan(undominated(0.9).log_weights).all()


@both_precisions
def test_numbers_and_keys_of_every_kind_give_one_result_and_one_compilation(bits, caplog):
    clean = crm.sample(KEY, SERIES, 5, (1000,)).log_weights
    bound = crm.bound(crm.SizeBiased(GAMMA), POISSON, 1_000_000, 5)
    old_key, two = jax.random.PRNGKey(0), jnp.asarray(2.0)
    with jax.log_compiles():
        for one, five in [
            (1, 5),
            (np.float32(1), np.int8(5)),
            (np.array(1), 5.0),
            (1.0, np.array(5)),
        ]:
            process = crm.GammaProcess(one, two)
            np.testing.assert_array_equal(
                crm.sample(KEY, crm.Bondesson(process), five, 1000).log_weights, clean
            )
            assert float(crm.bound(crm.SizeBiased(process), POISSON, 1e6, five)) == float(bound)
        crm.sample(KEY, crm.Bondesson(crm.GammaProcess(3, 0.5)), 5, 1e3)
        crm.bound(crm.SizeBiased(crm.GammaProcess(3, 0.5, 0.2)), POISSON, 7, 9.5)
    assert "Compiling" not in caplog.text
    np.testing.assert_array_equal(crm.sample(old_key, SERIES, 5, [1000]).log_weights, clean)
    listed = crm.bound(crm.SizeBiased(GAMMA), POISSON, [1e6, 10**10], [[5], [6]])
    assert listed.shape == (2, 2) and listed[0, 0] == pytest.approx(float(bound), rel=1e-5)


@pytest.mark.float64
def test_overflow_raises_eagerly_and_is_flagged_under_jit():
    with pytest.raises(OverflowError, match="capacity 6 is too small"):
        crm.sample(KEY, ROUNDS, 5, 30_000, capacity=6)
    atoms = jax.jit(lambda: crm.sample(KEY, ROUNDS, 5, 30_000, capacity=6))()
    assert_mean(
        atoms.overflowed,
        1 - np.exp(-5) * sum(5**k / np.prod(np.arange(1, k + 1)) for k in range(7)),
    )
    assert atoms.mask[atoms.overflowed].all()
    assert len(np.unique(atoms.log_weights[atoms.mask])) == atoms.mask.sum()


@pytest.mark.float64
def test_atoms_locations_and_empty_truncations():
    rounds = crm.DecoupledBondesson(crm.GammaProcess(0.3, 1), 1)
    atoms = crm.sample(KEY, rounds, 2, (50, 100), base=dist.Normal(jnp.zeros(2)).to_event(1))
    shares = atoms.normalize()
    assert atoms.locations.shape == (*atoms.log_weights.shape, 2)
    assert_mean(atoms.empty.ravel(), np.exp(-0.6))
    np.testing.assert_allclose(shares.weights.sum(-1), ~atoms.empty)
    picks = crm.sample_traits(KEY, atoms, crm.Categorical(), 7)
    np.testing.assert_array_equal(
        picks == -1, np.broadcast_to(atoms.empty[..., None], (50, 100, 7))
    )
    assert_mean(((picks == 0).mean(-1) - shares.weights[..., 0]).ravel(), 0)
    assert crm.sample(KEY, GAMMA, 0, 3).normalize().empty.all()


def test_array_parameters_follow_the_shape():
    atoms = crm.sample(KEY, crm.Bondesson(crm.GammaProcess([1, 3], 2)), 150, 5000)
    assert atoms.log_weights.shape == (5000, 2, 150)
    assert_mean(atoms.weights.sum(-1), [1, 3])
    counts = crm.sample_traits(KEY, atoms, POISSON, 2)
    assert counts.shape == (5000, 2, 2, 150)
    assert_mean(counts.sum(-1).mean(-1), [1, 3])


def test_counts_too_large_for_an_integer_raise():
    with pytest.raises(OverflowError, match="no count that fits"):
        crm.sample_traits(KEY, crm.sample(KEY, crm.StableProcess(1e6, 0.1), 3), POISSON, 2)
