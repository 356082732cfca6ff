"""jaxepi: a fast, differentiable JAX engine for stochastic epidemic models.

The names below are the public interface. The subpackages are internal.
Each is imported when it is first used, so that what needs no JAX starts at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .base.version import __version__

if TYPE_CHECKING:
    from . import models
    from .base.errors import JaxepiError, JaxepiWarning
    from .base.estimate import Estimate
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

_MODULES = {"models": "models", "plot": "report.plot"}
_HOMES = {
    "Estimate": "base.estimate",
    "JaxepiError": "base.errors",
    "JaxepiWarning": "base.errors",
    "Model": "model.model",
    "calibrate": "calibration.fit",
    "critical_value": "thresholds.critical",
    "equilibria": "thresholds.equilibria",
    "estimate_extinction": "extinction.multilevel",
    "extinction_probability": "extinction.probability",
    "forecast": "filtering.forecast",
    "from_flows": "language.flows",
    "integrate": "paths.integrate",
    "invasion_grid": "thresholds.grid",
    "invasion_rate": "thresholds.invasion",
    "load_study": "studies.study",
    "log_likelihood": "filtering.likelihood",
    "outbreak_probability": "thresholds.outbreak",
    "r0": "thresholds.reproduction",
    "read_observations": "calibration.observations",
    "sensitivity": "thresholds.critical",
    "simulate": "ensemble.simulate",
    "stationary": "thresholds.stationary",
    "threshold": "thresholds.threshold",
}

if not TYPE_CHECKING:  # or a type checker would accept any name

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module 'jaxepi' has no attribute {name!r}")
        module = importlib.import_module(f".{(_MODULES | _HOMES)[name]}", __name__)
        globals()[name] = module if name in _MODULES else getattr(module, name)
        return globals()[name]


def __dir__() -> list[str]:
    return list(__all__)
