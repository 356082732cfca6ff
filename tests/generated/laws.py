"""The manual's laws, as SciPy's distributions."""

import numpy as np
from scipy import stats


class RoundedNormal:
    """A normal number that is rounded, with all below one half at 0."""

    def __init__(self, mean, sd):
        self.normal = stats.norm(mean, sd)

    def pmf(self, y):
        return self.normal.cdf(y + 0.5) - (y > 0) * self.normal.cdf(y - 0.5)

    def rvs(self, **options):
        return np.maximum(np.round(self.normal.rvs(**options)), 0)


LAWS = {
    "poisson": stats.poisson,
    "binomial": lambda n, p: stats.binom(np.asarray(n).astype(int), p),
    "negative_binomial": lambda mean, size: stats.nbinom(size, size / (size + mean)),
    "rounded_normal": RoundedNormal,
    "normal": stats.norm,
    "lognormal": lambda median, sd: stats.lognorm(sd, scale=median),
    "gamma": lambda shape, scale: stats.gamma(shape, scale=scale),
    "uniform": lambda low, high: stats.uniform(low, high - low),
}
DISCRETE = ("poisson", "binomial", "negative_binomial", "rounded_normal")
MEANS = {"poisson": lambda mean: mean, "binomial": np.multiply, "negative_binomial": lambda mean, size: mean}


def density(law, arguments, y):
    distribution = LAWS[law](*arguments)
    return distribution.pmf(y) if law in DISCRETE else distribution.pdf(y)


def recording(found):
    """Stand-ins for the laws, which return 0 and append the law's name and arguments to `found`."""
    return {law: lambda *arguments, law=law: found.append((law, arguments)) or 0 for law in LAWS}
