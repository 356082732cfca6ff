"""SIS, SIR and SEIR, with noise on the transmission rate."""

from typing import Any

from ..model.model import Model, Theory
from ._build import build


def _sis_drift(t: Any, x: Any, p: Any) -> dict[str, Any]:
    return {"I": p["beta"] * x["I"] * (1 - x["I"]) - p["gamma"] * x["I"]}


def _sis_diffusion(t: Any, x: Any, p: Any) -> dict[str, Any]:
    return {"B": {"I": p["sigma"] * x["I"] * (1 - x["I"])}}


def _sis_theory(model: Model) -> Theory:
    beta, gamma, sigma = model.params.values()
    stochastic = (beta - sigma**2 / 2) / gamma
    return Theory({"R0": beta / gamma, "R0^S": stochastic}, [], stochastic)


def sis(**values: Any) -> Model:
    """SIS for the infected fraction, with noise on the transmission rate.

    The susceptible fraction is 1 − I:

        dI = [βI(1 − I) − γI] dt + σI(1 − I) dB
    """
    return build(sis, _sis_drift, _sis_diffusion, values, theory=_sis_theory)


def _contacts(x: Any) -> Any:
    return x["S"] * x["I"] / (x["S"] + x["I"] + x["R"] + x.get("E", 0))


def _sir_drift(t: Any, x: Any, p: Any) -> dict[str, Any]:
    infections, recoveries = p["beta"] * _contacts(x), p["gamma"] * x["I"]
    return {"S": -infections, "I": infections - recoveries, "R": recoveries}


def _sir_diffusion(t: Any, x: Any, p: Any) -> dict[str, Any]:
    noise = p["sigma"] * _contacts(x)
    return {"B": {"S": -noise, "I": noise}}


def sir(**values: Any) -> Model:
    """SIR in a closed population, with noise on the transmission rate.

    With N = S + I + R, so that the states may be counts or fractions:

        dS = −βSI/N dt − σSI/N dB
        dI = [βSI/N − γI] dt + σSI/N dB
        dR = γI dt
    """
    return build(sir, _sir_drift, _sir_diffusion, values)


def _seir_drift(t: Any, x: Any, p: Any) -> dict[str, Any]:
    infections, onsets, recoveries = p["beta"] * _contacts(x), p["kappa"] * x["E"], p["gamma"] * x["I"]
    return {"S": -infections, "E": infections - onsets, "I": onsets - recoveries, "R": recoveries}


def _seir_diffusion(t: Any, x: Any, p: Any) -> dict[str, Any]:
    noise = p["sigma"] * _contacts(x)
    return {"B": {"S": -noise, "E": noise}}


def seir(**values: Any) -> Model:
    """SEIR in a closed population, with noise on the transmission rate.

    With N = S + E + I + R, so that the states may be counts or fractions:

        dS = −βSI/N dt − σSI/N dB
        dE = [βSI/N − κE] dt + σSI/N dB
        dI = [κE − γI] dt
        dR = γI dt
    """
    return build(seir, _seir_drift, _seir_diffusion, values, infected=("E", "I"))
