"""Exact posteriors of mixtures, by listing every partition. No code here comes from the library."""

import functools
import math

import numpy as np
from scipy import special, stats

# Three groups of unequal size.
LINE = np.array([-6.1, -5.2, -5.6, 0.3, 1.4, 9.0])


def partitions(items):
    if not items:
        yield []
        return
    for rest in partitions(items[1:]):
        yield [[items[0]], *rest]
        for index in range(len(rest)):
            yield [*rest[:index], [items[0], *rest[index]], *rest[index + 1 :]]


@functools.cache
def _gamma_weight(n, k, c, d):
    if d == 0:
        return c**k / special.poch(c, n)

    u = np.exp(np.arange(-40, 600, 0.05))  # the trapezoid rule in log u
    logs = n * np.log(u) + (k * d - n) * np.log1p(u) - c * ((1 + u) ** d - 1) / d
    return c**k * 0.05 * np.exp(logs).sum() / math.gamma(n)


def _blocks(sizes, d):
    return math.prod(special.poch(1 - d, size - 1) for size in sizes)


def eppf(sizes, c, d):
    """A partition's chance under the normalized gamma process with mass · rate = c."""
    return _gamma_weight(sum(sizes), len(sizes), c, d) * _blocks(sizes, d)


def pitman_yor_eppf(sizes, a, d):
    rising = math.prod(a + i * d for i in range(1, len(sizes)))
    return rising / special.poch(a + 1, sum(sizes) - 1) * _blocks(sizes, d)


def normal_marginal(mean, strength, df, scale):
    """A product of Student's predictive densities."""

    def log_marginal(y):
        m, k, v, s, total = np.atleast_1d(mean), strength, df, np.atleast_2d(scale), 0
        for x in y.reshape(len(y), -1):
            free = v - len(x) + 1
            total += stats.multivariate_t(m, s * (k + 1) / (k * free), free).logpdf(x)
            m, k, v, s = (
                (k * m + x) / (k + 1),
                k + 1,
                v + 1,
                s + k / (k + 1) * np.outer(x - m, x - m),
            )
        return total

    return log_marginal


class Enumeration:
    """`chance(sizes)` is the prior, and `log_marginal(rows)` the evidence of one cluster. That may
    be an array, over equally likely values of the parameters that the clusters share."""

    def __init__(self, y, chance, log_marginal):
        self.y, self.chance, self.log_marginal = np.asarray(y), chance, log_marginal
        self.partitions = list(partitions(list(range(len(y)))))
        self.joint, self.by_value = self._joint(self.y, self.partitions)
        self.posterior = self.joint / self.joint.sum()

    def _joint(self, y, every):
        evidence = functools.cache(lambda block: np.exp(self.log_marginal(y[list(block)])))
        prior, by_partition, by_value = functools.cache(self.chance), [], 0
        for p in every:
            joint = prior(tuple(sorted(map(len, p)))) * math.prod(evidence(tuple(b)) for b in p)
            by_partition.append(np.mean(joint))
            by_value += joint
        return np.array(by_partition), by_value

    def mean_of(self, values):
        """The posterior mean of a function of the shared parameters."""
        return np.average(values, weights=self.by_value)

    def labels(self):
        points = range(len(self.y))
        return np.array(
            [[next(j for j, b in enumerate(p) if i in b) for i in points] for p in self.partitions]
        )

    def clusters(self):
        return self.posterior @ [len(p) for p in self.partitions]

    def coclustering(self):
        labels = self.labels()
        return np.tensordot(self.posterior, labels[:, :, None] == labels[:, None], 1)

    def density(self, points):
        """The predictive density: the evidence with one more point, over that without."""
        every = list(partitions(list(range(len(self.y) + 1))))
        more = [self._joint(np.concatenate([self.y, [x]]), every)[0].sum() for x in points]
        return np.array(more) / self.joint.sum()
