"""Whether a model's infection dies out or persists, as a short report."""

import dataclasses
from typing import Any

import numpy as np

from ..base.errors import suggests_keywords
from ..base.estimate import Estimate
from ..model.model import Model, Theory, require_model, structure_of
from .critical import report_dtype
from .disease_free import NotInvariant
from .equilibria import Equilibrium, search
from .invasion import PATHS, invasion_rate
from .reproduction import r0


@dataclasses.dataclass(frozen=True, repr=False)
class Threshold:
    """`verdict` is `"extinction"`, `"persistence"`, `"too close to call"` or, with no rate, `"undefined"`."""

    name: str
    r0: float | None
    stochastic_r0: float | None
    invasion_rate: Estimate | None
    verdict: str
    equilibria: list[Equilibrium]
    closed_forms: dict[str, float]
    notes: list[str]

    def __repr__(self) -> str:
        lines = [f"{self.name}: {self.verdict}"]
        rows: list[tuple[str, Any]] = [
            ("invasion rate", self.invasion_rate),
            ("R0", None if self.r0 is None else f"{self.r0:.4f}"),
        ]
        rows += [(name, f"{value:.4f}") for name, value in self.closed_forms.items() if name != "R0"]
        rows += [("equilibrium", equilibrium) for equilibrium in self.equilibria]
        lines += [f"  {label:<15}{value!s}" for label, value in rows if value is not None]
        return "\n".join(lines + [f"  - {note}" for note in self.notes])


def _verdict(rate: Estimate | None) -> str:
    if rate is None or np.isnan(rate.value):
        return "undefined"
    if abs(rate.value) <= max(3 * rate.stderr, 1e-9):
        return "too close to call"
    return "persistence" if rate.value > 0 else "extinction"


def _notes(model: Model, verdict: str, found: list[Equilibrium]) -> list[str]:
    structure, endemic = structure_of(model), [e for e in found if e.endemic]
    notes = {
        "A stable endemic equilibrium of the drift coexists with the negative rate. The verdict is about small "
        "outbreaks: a large one may last a long time.": verdict == "extinction" and any(e.stable for e in endemic),
        "The infection invades, but the drift has no endemic equilibrium: in a closed population an outbreak "
        "ends when it runs out of susceptibles.": verdict == "persistence" and not endemic and found[0].neutral,
        "The rate is within 3 standard errors of zero. More paths narrow it.": verdict == "too close to call",
        "The model depends on time: the rate is its long-run one, and R0 and the equilibria are those of its "
        "average rates.": structure.depends_on_time,
        "Demographic noise on the infected is left out of the rate. It can end a small outbreak whatever the "
        "verdict: see extinction_probability.": structure.has_root_noise,
        "There is no R0: add transmission=[...] to the model to get one.": not model.transmission,
    }
    return [note for note, applies in notes.items() if applies]


@suggests_keywords
def threshold(model: Model, *, paths: int = PATHS, seed: int = 0, dtype: Any = None) -> Threshold:
    """R0, the invasion rate, the verdict and the equilibria; for a paper's model, its theorems too."""
    require_model(model, infected_for="threshold", untraced_for="threshold", instead="r0 or invasion_rate")
    precision, notes = report_dtype(dtype), []
    try:
        found = invasion_rate(model, paths=paths, seed=seed, dtype=precision)
        rate = Estimate(float(found.value), float(found.stderr))
    except NotInvariant as error:
        rate, notes = None, [str(error)]
    with np.errstate(all="ignore"):
        theory = model._theory(model) if model._theory else Theory({}, [])
    verdict, states = _verdict(rate), search(model)
    return Threshold(
        name=model.name,
        r0=float(r0(model, dtype=precision)) if model.transmission else None,
        stochastic_r0=None if theory.stochastic_r0 is None else float(theory.stochastic_r0),
        invasion_rate=rate,
        verdict=verdict,
        equilibria=states,
        closed_forms={name: float(value) for name, value in theory.values.items()},
        notes=notes + _notes(model, verdict, states) + theory.conclusions,
    )
