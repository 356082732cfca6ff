"""jaxepi: a fast, differentiable JAX engine for stochastic epidemic models.

The names below are the public interface. The subpackages are internal.
"""

from . import models
from .base.errors import JaxepiError, JaxepiWarning
from .base.estimate import Estimate
from .base.version import __version__
from .calibration.fit import calibrate
from .calibration.observations import read_observations
from .ensemble.simulate import simulate
from .extinction.multilevel import estimate_extinction
from .extinction.probability import extinction_probability
from .filtering.forecast import forecast
from .filtering.likelihood import log_likelihood
from .language.flows import from_flows
from .model.model import Model
from .paths.integrate import integrate
from .report import plot
from .studies.study import load_study
from .thresholds.critical import critical_value, sensitivity
from .thresholds.equilibria import equilibria
from .thresholds.grid import invasion_grid
from .thresholds.invasion import invasion_rate
from .thresholds.outbreak import outbreak_probability
from .thresholds.reproduction import r0
from .thresholds.stationary import stationary
from .thresholds.threshold import threshold

__all__ = [
    "Estimate",
    "JaxepiError",
    "JaxepiWarning",
    "Model",
    "__version__",
    "calibrate",
    "critical_value",
    "equilibria",
    "estimate_extinction",
    "extinction_probability",
    "forecast",
    "from_flows",
    "integrate",
    "invasion_grid",
    "invasion_rate",
    "load_study",
    "log_likelihood",
    "models",
    "outbreak_probability",
    "plot",
    "r0",
    "read_observations",
    "sensitivity",
    "simulate",
    "stationary",
    "threshold",
]
