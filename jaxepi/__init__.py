"""jaxepi: a fast, differentiable JAX engine for stochastic epidemic models.

The names below are the public interface. The subpackages are internal.
"""

from . import models
from .analysis.critical import critical_value, sensitivity
from .analysis.equilibria import equilibria
from .analysis.estimate import Estimate
from .analysis.extinction import extinction_probability
from .analysis.invasion import invasion_rate
from .analysis.multilevel import estimate_extinction
from .analysis.phases import invasion_grid
from .analysis.reproduction import r0
from .analysis.stationary import stationary
from .analysis.threshold import threshold
from .calibration.fit import calibrate
from .calibration.observations import read_observations
from .cli.study import load_study
from .core.errors import JaxepiError, JaxepiWarning
from .core.model import Model
from .core.version import __version__
from .engine.integrate import integrate
from .engine.simulate import simulate
from .language.flows import from_flows
from .report import plot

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
    "from_flows",
    "integrate",
    "invasion_grid",
    "invasion_rate",
    "load_study",
    "models",
    "plot",
    "r0",
    "read_observations",
    "sensitivity",
    "simulate",
    "stationary",
    "threshold",
]
