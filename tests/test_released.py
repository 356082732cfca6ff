"""What a release offered is still offered. Each `formats/released-*.json` was recorded by that release."""

import json

import numpy as np
import pytest
import released
from helpers import ROOT


@pytest.fixture(params=sorted((ROOT / "tests/formats").glob("released-*.json")), ids=lambda path: path.stem)
def then(request):
    return json.loads(request.param.read_text("utf-8"))


@pytest.fixture(scope="module")
def results():
    return released.results()


def test_every_call_still_fits(then):
    now = released.signatures()
    for name, old in then["signatures"].items():
        positional = [argument for argument in old if argument[1].startswith("POSITIONAL")]
        assert now[name][: len(positional)] == positional, name
        defaults = {(argument, kind): default for argument, kind, default in now[name]}
        for argument, kind, default in old:
            assert (argument, kind) in defaults, (name, argument)
            was_required = default is None  # then every released call gives it, and a new default changes none
            assert was_required or defaults[argument, kind] == default, (name, argument)
        assert all(default is not None for *_, default in (a for a in now[name] if a not in old)), name


def test_every_flag_is_still_taken(then):
    now = released.flags()
    for command, flags in then["flags"].items():
        assert set(flags) <= set(now[command]), command


def test_results_keep_their_fields(then, results):
    now, _ = results
    for call, fields in then["fields"].items():
        assert set(fields) <= set(now[call]), call


def test_seeded_numbers_stay(then, results):
    _, now = results
    for name, numbers in then["numbers"].items():
        np.testing.assert_allclose(now[name], numbers, rtol=1e-3, atol=1e-6, err_msg=name)
