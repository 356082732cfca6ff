"""The examples and figures of the papers behind the built-in models, computed afresh."""

from . import sir_logistic, sir_treatment, sirs_logistic, sirs_saturated

PAPERS = {
    "sirs_logistic": sirs_logistic.reproduce,
    "sir_logistic": sir_logistic.reproduce,
    "sirs_saturated": sirs_saturated.reproduce,
    "sir_treatment": sir_treatment.reproduce,
}
