"""The built-in models. Each takes its parameters and initial values as keywords."""

from . import incidence
from ._classics import seir, sir, sis
from ._sir_logistic import sir_logistic
from ._sir_treatment import sir_treatment
from ._sirs_logistic import sirs_logistic
from ._sirs_saturated import sirs_saturated

__all__ = [
    "incidence",
    "seir",
    "sir",
    "sir_logistic",
    "sir_treatment",
    "sirs_logistic",
    "sirs_saturated",
    "sis",
]
