"""One table of process × representation, which drives the tests of laws and of inference."""

from typing import NamedTuple

import numpyro.distributions as dist

import jaxcrm as crm

from .oracles import make


class Entry(NamedTuple):
    family: str
    parameters: tuple
    build: object

    def representation(self):
        return self.build(make(self.family, *self.parameters))


def _with_lomax(process):
    return crm.Rejection(process, crm.LomaxProcess(process.mass, process.rate, process.discount))


PLAIN, DISCOUNTED = (1.5, 2.0, 0.0), (1.5, 2.0, 0.4)
TABLE = {}
for _family in ("gamma", "beta", "beta_prime", "lomax", "stable", "custom"):
    _kinds = [crm.InverseLevy, crm.SizeBiased]
    _kinds += [crm.Bondesson, crm.DecoupledBondesson] * (_family != "stable")
    _kinds += [crm.Thinning, crm.Rejection, crm.PowerLaw] * _family.startswith(("gamma", "beta"))
    for _kind in _kinds:
        _parameters = PLAIN if "Bondesson" in _kind.__name__ else DISCOUNTED
        TABLE[f"{_family}-{_kind.__name__}"] = Entry(_family, _parameters, _kind)

TABLE |= {
    "gamma-shuffled": Entry("gamma", DISCOUNTED, crm.Exchangeable),
    "custom-shuffled": Entry("custom", DISCOUNTED, crm.Exchangeable),
    "beta-split": Entry("beta", (3.0, 0.6, 0.0), lambda p: crm.Bondesson(p, split=True)),
    "beta-negbin": Entry("beta", DISCOUNTED, lambda p: crm.SizeBiased(p, crm.NegativeBinomial(3))),
    "gamma-xi": Entry("gamma", PLAIN, lambda p: crm.DecoupledBondesson(p, 1.2)),
    "gamma-lomax": Entry("gamma", DISCOUNTED, _with_lomax),
    "beta-stable": Entry("beta", DISCOUNTED, lambda p: crm.Rejection(p, crm.StableProcess(8, 0.4))),
    "gamma-valley": Entry("gamma", DISCOUNTED, lambda p: crm.Thinning(p, dist.Gamma(0.6, 2.5))),
    "beta-wide": Entry("beta", DISCOUNTED, lambda p: crm.Thinning(p, dist.Gamma(0.6, 1.0))),
    "custom-Thinning": Entry("custom", DISCOUNTED, lambda p: crm.Thinning(p, dist.Gamma(0.6, 1.0))),
    "custom-Rejection": Entry(
        "custom", DISCOUNTED, lambda p: crm.Rejection(p, crm.StableProcess(6.0, 0.4))
    ),
    "beta-mapped": Entry("beta", (3.0, 0.6, 0.0), lambda p: crm.via_gamma(p, crm.Bondesson)),
    "beta-mapped-discounted": Entry("beta", DISCOUNTED, crm.via_gamma),
    "beta_prime-mapped": Entry("beta_prime", DISCOUNTED, crm.via_gamma),
}
SEVEN = [name for name in TABLE if name.startswith("gamma-") and name[6].isupper()]
