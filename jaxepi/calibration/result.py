"""What `calibrate` returns."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.estimate import Estimate
from ..model.model import Model
from .uncertainty import Goodness, Profile
from .unknowns import element_names

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, repr=False)
class Fit:
    """`intervals` are 95% ones. They and `goodness` need counts: plain probabilities give none."""

    params: dict[str, Any]  # numbers, or arrays
    intervals: dict[str, tuple[Any, Any]]
    converged: bool
    warnings: list[str]
    model: Model
    table: "pd.DataFrame"  # the observations, with `observed`, and `fitted` on fresh noise
    goodness: Goodness | None
    profiles: dict[str, Profile]  # an array has one for each element, such as "b[0]"
    settings: dict[str, Any]
    # The rest is for a case series.
    log_likelihood: Estimate | None = None
    draws: dict[str, np.ndarray] | None = None  # parameter sets with the fit's uncertainty, for `forecast`

    def __repr__(self) -> str:
        lines = [f"{self.model.name}: fit to {len(self.table)} rows{'' if self.converged else ', not converged'}"]
        for name, (value, *ends) in by_element(self).items():
            lines.append(f"  {name} = {value:.4g}" + ("  (95%: {:.4g} to {:.4g})".format(*ends) if ends else ""))
        if self.log_likelihood is not None:
            lines.append("  log likelihood {:.2f} ± {:.2f}".format(*self.log_likelihood))
        if self.goodness is None:
            lines.append("  No intervals: the observations are probabilities without totals.")
        elif self.goodness.degrees_of_freedom:
            lines.append("  deviance {:.1f} on {} degrees of freedom, p = {:.2g}".format(*self.goodness))
        return "\n".join(lines + [f"  - {note}" for note in self.warnings])


def by_element(fit: Fit) -> dict[str, tuple[float, ...]]:
    """Each estimate, followed by the ends of its interval if it has one."""
    found: dict[str, tuple[float, ...]] = {}
    for name, value in fit.params.items():
        numbers = zip(*(np.ravel(own).tolist() for own in (value, *fit.intervals.get(name, ()))))
        found |= zip(element_names(name, np.shape(value)), numbers)
    return found
