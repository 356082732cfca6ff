import math

import pytest
from helpers import assert_within


@pytest.mark.parametrize("stderr", [math.inf, math.nan, 1e3, [0.1, math.inf]])
def test_an_error_that_would_let_any_value_pass_fails(stderr):
    with pytest.raises(AssertionError, match="too large"):
        assert_within(2.0, 2.0, stderr)
