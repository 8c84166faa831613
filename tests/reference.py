"""The table of exact bounds in `data/bounds.csv`, as library objects.

Its values come from fine-grid quadrature that shares no code with the library. `shape` is the rate
or the concentration. Thinning and rejection use the paper's proposals, and size-biased rounds use
the row's likelihood (Poisson for `categorical`).
"""

import csv
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import jaxcrm as crm

PROCESSES = {
    "gamma": crm.GammaProcess,
    "beta": crm.BetaProcess,
    "betaprime": crm.BetaPrimeProcess,
    "lomax": crm.LomaxProcess,
    "stable": lambda mass, _, discount: crm.StableProcess(mass, discount),
}
LIKELIHOODS = {
    "poisson": crm.Poisson(),
    "bernoulli": crm.Bernoulli(),
    "negbin": crm.NegativeBinomial(3),
    "odds": crm.OddsBernoulli(),
    "categorical": crm.Categorical(),
}


class Row(NamedTuple):
    question: tuple
    bound: float


def _row(fields):
    numbers = [float(fields[name] or 0) for name in ("mass", "shape", "discount")]
    process, likelihood = PROCESSES[fields["process"]](*numbers), LIKELIHOODS[fields["likelihood"]]
    assert fields["failures"] in ("", "3")
    extra = []
    if fields["xi"]:
        extra = [float(fields["xi"])]
    elif fields["representation"] == "size_biased" and fields["likelihood"] != "categorical":
        extra = [likelihood]
    kind = getattr(crm, fields["representation"].title().replace("_", ""))
    question = (kind(process, *extra), likelihood, int(fields["n"]), int(fields["level"]))
    return Row(question, float(fields["bound"]))


def _load():
    groups = defaultdict(list)
    with (Path(__file__).parent / "data" / "bounds.csv").open() as file:
        for fields in csv.DictReader(file):
            name = "-".join(fields[key] for key in ("process", "representation", "likelihood"))
            groups[name].append(_row(fields))
    return dict(groups)


# The rows of one group share their compiled code.
GROUPS = _load()
