"""One table of what NumPyro asks of a distribution, for every distribution and latent site."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib import funsor
from numpyro.contrib.control_flow import scan
from numpyro.infer import SVI, TraceGraph_ELBO
from numpyro.infer.util import log_density
from scipy import special

import jaxcrm as crm
from jaxcrm.distributions import (
    CRMReparam,
    DirichletProcess,
    GroupCounts,
    GroupWeights,
    LikelihoodProcess,
    TruncatedCRM,
    TruncatedNCRM,
)

from ..oracles import tempered_stable
from ..support import KEY, assert_mean, cases, single_precision

LOG_WEIGHTS = np.log([0.4, 0.1, 0.25])


class Row(NamedTuple):
    """`arguments(a)` makes the distribution from a positive number, or an array of them."""

    kind: type
    arguments: object
    options: dict = {}
    batched: bool = True

    def __call__(self, a, **more):
        return self.kind(*self.arguments(a), **self.options, **more)


def counts(likelihood, **options):
    def arguments(a):
        return likelihood(a), LOG_WEIGHTS * jnp.asarray(a)[..., None]

    return Row(LikelihoodProcess, arguments, options)


def stable(a):
    return crm.StableProcess(a, 0.5)


def custom(a):
    return crm.CustomProcess(tempered_stable, (a, 2.0, 0.4))


LAWS = {
    "sticks": Row(DirichletProcess, lambda a: (a, 3, True)),
    "dirichlet": Row(DirichletProcess, lambda a: (a, 3)),
    "ranked": Row(TruncatedCRM, lambda a: (crm.InverseLevy(stable(a)), 3)),
    "exchangeable": Row(TruncatedCRM, lambda a: (crm.Exchangeable(stable(a)), 3)),
    "shares": Row(TruncatedNCRM, lambda a: (crm.Exchangeable(crm.GammaProcess(a, 1, 0.2)), 3)),
    "pitman-yor": Row(TruncatedNCRM, lambda a: (crm.Exchangeable(crm.PitmanYor(a, 0.3)), 3)),
    "custom": Row(TruncatedCRM, lambda a: (crm.Exchangeable(custom(a)), 3), batched=False),
    "group": Row(GroupWeights, lambda a: (4 * a, LOG_WEIGHTS)),
    "group counts": Row(GroupCounts, lambda a: (a, LOG_WEIGHTS * jnp.asarray(a)[..., None], 7)),
    "poisson": counts(lambda _: crm.Poisson()),
    "bernoulli": counts(lambda _: crm.Bernoulli()),
    "odds": counts(lambda _: crm.OddsBernoulli()),
    "negative binomial": counts(crm.NegativeBinomial),
    "categorical": counts(lambda _: crm.Categorical()),
    "per slot": counts(lambda _: crm.Bernoulli(), per_slot=True),
}
SLOWER = ["sticks", "exchangeable", "categorical", "group"]
every_law = pytest.mark.parametrize("name", cases(list(LAWS), ["bernoulli"], SLOWER))

SERIES = {
    "Exchangeable": lambda a: crm.Exchangeable(stable(a)),
    "InverseLevy": lambda a: crm.InverseLevy(stable(a)),
    "Bondesson": lambda a: crm.Bondesson(crm.BetaProcess(a, 0.5), split=True),
    "GroupWeights": None,
    "Mapped": lambda a: crm.via_gamma(crm.BetaProcess(a, 2), crm.Bondesson),
    **{
        kind.__name__: lambda a, kind=kind: kind(crm.BetaProcess(a, 2))
        for kind in (
            crm.Rejection,
            crm.Thinning,
            crm.DecoupledBondesson,
            crm.SizeBiased,
            crm.PowerLaw,
        )
    },
}
every_series = pytest.mark.parametrize("name", cases(list(SERIES), [], ["Rejection"]))


def reparametrized(name, a, level=3):
    with handlers.reparam(config={"x": CRMReparam()}):
        if name == "GroupWeights":
            return numpyro.sample("x", LAWS["group"](a))
        own = SERIES[name](a)
        numpyro.sample("x", TruncatedCRM(own, level, capacity=32 if own._has_capacity else None))


def latent_sites(model):
    trace = handlers.trace(handlers.seed(model, KEY)).get_trace()
    return {name: site for name, site in trace.items() if site["type"] == "sample"}


def check_shapes(law):
    value = law.sample(KEY, (4,))
    assert value.shape == law.shape((4,)) and np.all(law.support(value))
    assert law.support.event_dim == law.event_dim
    assert law.log_prob(value).shape == (4, *law.batch_shape)
    assert law.has_rsample != law.is_discrete
    assert law.is_discrete == jnp.issubdtype(value.dtype, jnp.integer)
    rebuilt = jax.tree.map(lambda x: x, law)
    np.testing.assert_array_equal(rebuilt.log_prob(value), law.log_prob(value))
    if law.has_enumerate_support:
        assert law.enumerate_support().shape[1:] == law.shape()


@every_law
def test_shapes(name):
    row = LAWS[name]
    a = np.array([1.0, 2.0]) if row.batched else 1.0
    law = row(a)
    check_shapes(law)
    wide = law.expand((5, *law.batch_shape))
    assert jax.eval_shape(lambda: wide.log_prob(wide.sample(KEY))).shape == wide.batch_shape
    shapes = [np.shape(x) if isinstance(x, np.ndarray | jax.Array) else x for x in row.arguments(a)]
    shapes[2:] = [()] * (row.kind is GroupCounts)
    assert row.kind.infer_shapes(*shapes, **row.options) == (law.batch_shape, law.event_shape)
    if row.kind not in (GroupWeights, GroupCounts):
        with pytest.raises(NotImplementedError, match="not its shape"):
            row.kind.infer_shapes(*[np.shape(x) for x in row.arguments(a)])


@every_series
def test_shapes_of_latent_sites(name):
    for site in latent_sites(lambda: reparametrized(name, 1.0)).values():
        check_shapes(site["fn"])


def check_scan(step, rows, dim=-1):
    """Three steps with their own parameters have the density of the same Python loop."""
    steps = jnp.array([0.5, 1.0, 2.0])

    def in_plate(a):
        with numpyro.plate("rows", rows, dim=dim):
            step(a)

    def model():
        scan(lambda _, a: (in_plate(a), None), None, steps)

    sites = latent_sites(model)
    values = {name: site["value"] for name, site in sites.items()}
    looped = sum(
        log_density(in_plate, (a,), {}, {name: x[t] for name, x in values.items()})[0]
        for t, a in enumerate(steps)
    )
    assert log_density(model, (), {}, values)[0] == pytest.approx(float(looped), rel=1e-9)
    for site in sites.values():
        law = getattr(site["fn"], "base_dist", site["fn"])
        assert law.batch_shape[0] == len(steps)
        if not getattr(law, "earlier", None):  # those have axes of the plate, too
            assert jax.eval_shape(lambda law: law.sample(KEY, (2,)), law).shape == law.shape((2,))


@every_law
@pytest.mark.float64
def test_scan(name):
    dim = -1 - len(LAWS[name](1.0).batch_shape)
    check_scan(lambda a: numpyro.sample("x", LAWS[name](a)), 3, dim)
    if LAWS[name].batched:  # now the rows have parameters of their own
        check_scan(lambda a: numpyro.sample("x", LAWS[name](a * jnp.arange(1, 6))), 5, dim)


@every_series
def test_scan_over_latent_sites(name):
    check_scan(lambda a: reparametrized(name, a), 3)


@every_law
def test_moments_and_score_function_gradients(name):
    law = LAWS[name](1.5)
    draws = law.sample(KEY, (40_000,))
    if LAWS[name].kind in (TruncatedCRM, TruncatedNCRM) or name == "dirichlet":
        with pytest.raises(NotImplementedError, match="no closed form"):
            _ = law.mean
    else:
        assert_mean(draws, law.mean)
        assert_mean((draws - law.mean) ** 2, law.variance)
    # The score has mean 0, and its covariance with any function is the slope of that one's mean.
    score = np.asarray(jax.jacfwd(lambda a: LAWS[name](a).log_prob(draws))(1.5))
    assert_mean(score, 0)
    if law.has_rsample:
        pathwise = jax.jacfwd(lambda a: jnp.tanh(LAWS[name](a).rsample(KEY, (40_000,))))(1.5)
        assert_mean(np.tanh(draws) * score[:, None] - pathwise, 0)
    else:
        slope = jax.jacfwd(lambda a: LAWS[name](a).mean)(1.5)
        assert_mean(draws * (score[:, None] if law.event_shape else score), slope)
        with pytest.raises(NotImplementedError):
            law.rsample(KEY)


@every_law
def test_validate_args(name):
    law = LAWS[name](1.0, validate_args=True)
    law.validate_args()
    outside = np.full(law.shape(), -1) if law.is_discrete else np.arange(3.0)
    with pytest.warns(UserWarning, match="Out-of-support"):
        assert np.all(law.log_prob(outside) == -np.inf)
    assert np.all(LAWS[name](1.0, validate_args=False).log_prob(outside) == -np.inf)
    with pytest.raises(ValueError):
        LAWS[name](np.nan, validate_args=True)


def enumerated(model):
    return funsor.log_density(funsor.enum(funsor.config_enumerate(model), -1), (), {}, {})[0]


@pytest.mark.parametrize("slots", [1, 2, 3])
def test_a_row_is_never_mistaken_for_an_enumeration(slots):
    def model():
        z = numpyro.sample("z", LikelihoodProcess(crm.Bernoulli(), LOG_WEIGHTS[:slots]))
        numpyro.sample("y", dist.Normal(z.sum(-1)), obs=1.0)

    with pytest.raises(ValueError, match="per_slot=True"):
        enumerated(model)
    with pytest.raises(ValueError, match="DiscreteHMCGibbs"):
        enumerated(handlers.seed(lambda: reparametrized("Rejection", 1.0, slots), KEY))


def test_enumeration_inside_scan():
    y, steps = jnp.array([0.3, 1.9, 1.2, 0.1]), jnp.array([0.5, 1.0, 2.0, 3.0])

    def step(_, given):
        z = numpyro.sample("z", LAWS["categorical"](given[0]))
        numpyro.sample("y", dist.Normal(z), obs=given[1])
        return None, None

    logs = special.log_softmax(np.outer(steps, LOG_WEIGHTS), axis=1)
    exact = special.logsumexp(logs + dist.Normal(np.arange(3.0)).log_prob(y[:, None]), axis=1).sum()
    assert enumerated(lambda: scan(step, None, (steps, y))) == pytest.approx(exact)


@single_precision
def test_a_discrete_guide_learns_by_the_score_function(bits):
    x = np.array([3.0, 0.0, 3.0])

    def model():
        z = numpyro.sample("z", LikelihoodProcess(crm.Bernoulli(), np.log(np.full(3, 0.3))))
        numpyro.sample("x", dist.Normal(3 * z).to_event(1), obs=x)

    def guide():
        log_w = jax.nn.log_sigmoid(numpyro.param("logits", jnp.zeros(3)))
        numpyro.sample("z", LikelihoodProcess(crm.Bernoulli(), log_w))

    svi = SVI(model, guide, numpyro.optim.Adam(0.02), TraceGraph_ELBO(num_particles=200))
    found = special.expit(svi.run(KEY, 2000, progress_bar=False).params["logits"])
    np.testing.assert_allclose(found, special.expit(special.logit(0.3) + 3 * x - 4.5), atol=0.01)
