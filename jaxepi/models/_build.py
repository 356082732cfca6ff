"""What the built-ins share."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from ..base.built_ins import BUILT_INS
from ..base.errors import UnknownKeyword, hint
from ..model.model import Model, Theory, altered, with_structure


def build(
    maker: Callable[..., Model],
    drift: Callable[..., Any],
    diffusion: Callable[..., Any],
    values: Mapping[str, Any],
    *,
    infected: tuple[str, ...] = ("I",),
    transmission: str = "beta",
    theory: Callable[[Model], Theory] | None = None,
    other_keywords: tuple[str, ...] = (),
    remark: str = "",
) -> Model:
    """An ordinary `Model` whose parameters are all non-negative, with `values` over its defaults.

    `maker` is the function that users call. Its name is the model's, and reports show its docstring and `remark`.
    """
    name = maker.__name__
    _, params, initial = BUILT_INS[name]
    known = [*params, *initial, *other_keywords]
    for key in values:
        if key not in known:
            raise UnknownKeyword(f"Unknown keyword {key!r} for {name}. {hint(key, known)}")
    model = Model(
        drift,
        diffusion,
        params=params,
        initial=initial,
        infected=infected,
        transmission=[transmission],
        nonnegative=list(params),
        name=name,
    )
    model = with_structure(model, description=f"{inspect.getdoc(maker)}\n\n{remark}".strip())
    return altered(model.replace(**values), _theory=theory)
