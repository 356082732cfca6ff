"""What is measured of a model, and by which law."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..base import checks
from ..base.entries import inside, quoting, table
from ..base.errors import JaxepiError, UnknownName
from ..xla.staging import Staged
from .equations import Named

MOST_OBSERVABLES = 64
RESERVED = ("time", "date", "cohort", "extinct", "clipped", "failed", "peak", "peak_time", "final_size")


def change_of(state: str) -> str:
    """The name under which a law finds it among the states."""
    return f"change({state})"


def change_number(i: int) -> str:
    """The same for the i-th of an observable's `marks`."""
    return f"change #{i}"


class Observable(NamedTuple):
    """Its functions take the model's own time."""

    name: str
    law: str | None  # None if `arguments` gives a distribution, such as NumPyro's
    arguments: Callable[[Any, Any, Any], Any]  # of the law, as a list
    marks: Callable[[Any, Any, Any], list[Any]] | None = None  # the values, other than states, whose change it reads
    probabilities: tuple[str, ...] = ()  # parameters that it uses as one
    # `examine_observables` finds the rest.
    shape: tuple[int, ...] = ()
    counters: tuple[str, ...] = ()  # the states whose change it reads


def _shape_and_reads(observable: Observable, t: Any, x: Any, p: Any, shapes: list[tuple[int, ...]]) -> Any:
    marks = [] if observable.marks is None else observable.marks(t, Named(x), Named(p))
    x = x | {change_number(i): jnp.asarray(mark, float) for i, mark in enumerate(marks)}
    found = observable.arguments(t, Named(x), Named(p))
    if observable.law is None:
        if not (hasattr(found, "log_prob") and hasattr(found, "sample")):
            raise JaxepiError(f"It must give a NumPyro distribution, not {type(found).__name__}.")
        shapes.append((*found.batch_shape, *found.event_shape))
        return found.log_prob(jnp.ones(shapes[0]))
    shapes.append(np.broadcast_shapes(*map(np.shape, found)))
    return found


def _examined(observable: Observable, x: Mapping[str, Any], p: Mapping[str, Any]) -> Observable:
    both = {**x, **{change_of(name): value for name, value in x.items()}}
    shapes: list[tuple[int, ...]] = []
    try:
        staged = Staged(functools.partial(_shape_and_reads, observable, shapes=shapes), 0.0, both, dict(p))
    except UnknownName as error:
        raise JaxepiError(str(error)) from None
    names = ["t", *sorted(both), *sorted(p)]
    read = {names[i] for leaves in jax.tree.leaves(staged.reads()) for i in leaves}
    return observable._replace(shape=shapes[0], counters=tuple(name for name in x if change_of(name) in read))


def examine_observables(entries: Any, initial: Mapping[str, Any], params: Mapping[str, Any]) -> Sequence[Observable]:
    """An entry is an `Observable`, or a function that gives a distribution."""
    x, p = ({name: np.ones(value.shape) for name, value in values.items()} for values in (initial, params))
    found = []
    with inside("observe"):
        for name, entry in table(entries, "observe", MOST_OBSERVABLES).items():
            with quoting(name, None):
                if name in (*x, *p, *RESERVED):
                    raise JaxepiError(f"{name!r} is also a state, a parameter or a name in results. Rename it.")
                if not (isinstance(entry, Observable) or callable(entry)):
                    raise JaxepiError("Give a function f(t, x, p) that returns a distribution, or use from_flows.")
                own = entry if isinstance(entry, Observable) else Observable(name, None, checks.hashable(entry))
                found.append(_examined(own, x, p))
    return found
