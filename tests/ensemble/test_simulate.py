import json

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_result, assert_within, brownian, gbm
from references import gbm_passage, sis_passage
from scipy import optimize, stats

import jaxepi
from jaxepi import JaxepiError, JaxepiWarning, models


def test_the_reference_workload():
    result = jaxepi.simulate(models.sirs_logistic(), t_end=10, dt=0.01, paths=100_000, extinct_below=1e-3)
    assert_within(result.I_mean[-1], 0.1601, result.I_std[-1] / np.sqrt(100_000) + 2e-5)
    assert result.I_quantile.dims == ("time", "quantile") and result.I_paths.shape == (101, 10)
    assert json.loads(result.attrs["params"])["sigma"] == 0.35 and result.attrs["seed"] == 0


def test_grid_points_and_rows_share_their_noise_with_a_single_run():
    settings = dict(t_end=2, dt=0.02, paths=301, extinct_below=0.05)
    table = pd.DataFrame({"beta": [0.5, 0.7], "gamma": [0.4, 0.6]})
    many = jaxepi.simulate(models.sis(), rows=table, grid={"sigma": [0.2, 0.5, 0.8], "I": [0.1, 0.3]}, **settings)
    assert many.I_mean.dims == ("row", "sigma", "I", "time") and many.beta.values.tolist() == [0.5, 0.7]
    one = jaxepi.simulate(models.sis(beta=0.7, gamma=0.6, sigma=0.8, I=0.1), **settings)
    assert_same_result(one, many.sel(row=1, sigma=0.8, I=0.1), rtol=1e-4)


def test_many_points_with_few_paths():
    rates = np.linspace(-1, 1, 5003)
    result = jaxepi.simulate(brownian(), t_end=1, dt=0.1, paths=3, grid={"mu": rates}, save_at=[1])
    np.testing.assert_allclose(result.X_mean[:, 0] - result.X_mean[0, 0], rates + 1, atol=1e-5)


@pytest.mark.parametrize(
    ("model", "scheme", "dtype", "decades"),
    [
        (gbm(0, 0.3), "milstein", "float32", 0),
        (gbm(0, 3), "milstein", "float64", 20),
        (gbm(-10, 6), "log-milstein", "float32", 40),
        (brownian(0.1, 1), "milstein", "float32", 0),
        (brownian(0, 100, 6.7e7), "milstein", "float32", 0),
    ],
    ids=["narrow", "many decades", "below float32", "signed", "far from zero"],
)
def test_streamed_statistics_are_those_of_all_the_paths(model, scheme, dtype, decades):
    levels, count = (0.01, 0.25, 0.5, 0.99), 40_001
    settings = dict(t_end=10, dt=0.01, paths=count, keep_paths=count, save_at=[0, 1, 10], chunk_paths=3000)
    result = jaxepi.simulate(model, scheme=scheme, dtype=dtype, quantiles=levels, **settings)
    values = result.X_paths.values.astype(np.float64)
    truth = np.quantile(values, levels, axis=1).T
    np.testing.assert_allclose(result.X_mean, values.mean(1), rtol=1e-5, atol=1e-6 * (decades == 0))
    np.testing.assert_allclose(
        result.X_std, values.std(1, ddof=1), rtol=1e-4, atol=1e-11 * values[0, 0] * (decades == 0)
    )
    assert (abs(result.X_quantile - truth) <= result.X_quantile_error).all()
    if decades:
        assert np.ptp(np.log10(values[-1])) > decades
        np.testing.assert_allclose(result.X_quantile, truth, rtol=0.05)
    else:
        assert (result.X_quantile_error[1:] < 0.04 * result.X_std[1:] + 5e-7 * abs(result.X_mean[1:])).all()


def test_few_paths_give_exact_quantiles():
    result = jaxepi.simulate(gbm(), t_end=1, dt=0.1, paths=500, keep_paths=500)
    np.testing.assert_allclose(result.X_quantile.T, np.quantile(result.X_paths, result["quantile"], axis=1), rtol=1e-6)
    assert not result.X_quantile_error.any()


@pytest.mark.parametrize(("scheme", "dt"), [("milstein", 0.01), ("log-milstein", 0.5)])
def test_extinction_meets_the_exact_first_passage_law(scheme, dt):
    settings = dict(t_end=10, paths=100_000, extinct_below=0.1, save_at=[2, 5.2, 10], quantiles=())
    result = jaxepi.simulate(gbm(), dt=dt, scheme=scheme, **settings)
    assert gbm_passage(-0.1, 0.5, 0.1, 10) == pytest.approx(0.612468, abs=1e-6)
    assert_within(result.extinct, gbm_passage(-0.1, 0.5, 0.1, result.time.values), result.extinct_stderr)


def test_intervals_are_right_when_none_or_all_die_out():
    result = jaxepi.simulate(gbm(), t_end=1, dt=0.1, paths=1000, extinct_below=1e-3, grid={"X": [1, 1e-3]})
    none, every = result.isel(X=0, time=-1), result.isel(X=1, time=0)
    assert (none.extinct, none.extinct_low, every.extinct, every.extinct_high) == (0, 0, 1, 1)
    exact = 1 - 0.025 ** (1 / 1000)  # Clopper and Pearson's
    assert [none.extinct_high, 1 - every.extinct_low] == pytest.approx([exact, exact], rel=0.05)
    assert none.extinct_stderr > 0


@pytest.mark.slow
def test_the_disease_free_hosts_follow_the_gamma_law():
    model = models.sir_logistic(sigma1=0.35**0.5, I=0)
    result = jaxepi.simulate(model, t_end=40, dt=0.01, paths=10_000, keep_paths=10_000, save_at=[40], quantiles=())
    assert stats.kstest(result.S_paths[0], stats.gamma(1.2 / 0.35 - 1, scale=0.9 * 0.35 / 1.2).cdf).pvalue > 1e-3


@pytest.mark.slow
def test_check_step_measures_the_bias_and_leaves_the_paths_alone():
    model, settings = (
        models.sis(sigma=0.8),
        dict(t_end=20, dt=0.1, paths=200_000, extinct_below=1e-3, quantiles=()),
    )
    with pytest.warns(JaxepiWarning, match=r"dt = 0.1 biases .* Use dt = 0.0"):
        result = jaxepi.simulate(model, check_step=True, **settings).isel(time=-1)
    truth = sis_passage(20)
    assert result.extinct < 0.85 * truth
    assert_within(
        result.extinct - result.extinct_step_error,
        truth,
        result.extinct_stderr + result.extinct_step_error_stderr,
    )
    np.testing.assert_allclose(result.I_paths, jaxepi.simulate(model, **settings).I_paths[-1], rtol=1e-3)


def test_check_step_on_a_mean_with_a_known_bias():
    with pytest.warns(JaxepiWarning, match="biases X_mean"):
        coarse = jaxepi.simulate(gbm(1, 0.1), t_end=1, dt=0.1, paths=4000, check_step=True).isel(time=-1)
    assert_within(coarse.X_mean_step_error, 2 * (1.1**10 - 1.05**20), coarse.X_mean_step_error_stderr)
    jaxepi.simulate(gbm(0.01, 0.5), t_end=1, dt=0.1, paths=4000, check_step=True)  # a warning would fail the test


def test_outcomes_are_each_paths_own():
    grid, steps = {"sigma": [0, 0.3]}, np.linspace(0, 80, 4001)
    result = jaxepi.simulate(
        models.sir(), t_end=80, dt=0.02, paths=20, keep_paths=20, outcomes=True, grid=grid, save_at=steps
    )
    np.testing.assert_allclose(result.peak_paths, result.I_paths.max("time"), rtol=1e-6)
    np.testing.assert_allclose(result.peak_time_paths, result.I_paths.idxmax("time"), atol=1e-4)
    np.testing.assert_allclose(result.final_size_paths, 0.99 - result.S_paths.isel(time=-1), atol=1e-4)
    spared = optimize.brentq(lambda S: np.log(S / 0.99) + 3 * (1 - S), 1e-6, 0.5)
    assert result.final_size_mean[0] == pytest.approx(0.99 - spared, abs=1e-3)
    assert result.peak_mean[0] == pytest.approx(1 - (1 + np.log(3 * 0.99)) / 3, abs=1e-3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"dt": 0}, "dt must be positive"),
        ({"dt": float("nan")}, "dt must be finite"),
        ({"dt": 1e-12}, "limit"),
        ({"t_end": -1}, "t_end must be zero or more"),
        ({"paths": 0}, "paths must be a whole number"),
        ({"paths": 2.5}, "paths must be a whole number"),
        ({"seed": -1}, "seed"),
        ({"grid": {}}, "empty"),
        ({"grid": {"sigma": []}}, "empty"),
        ({"grid": {"sigam": [1]}}, "Did you mean 'sigma'"),
        ({"grid": {"gamma": [1, -1]}}, "cannot be negative"),
        ({"grid": {"I": [0.1, -1]}}, "negative"),
        ({"rows": {"beta": [1, 2], "gamma": [1]}}, "one length"),
        ({"rows": {"beta": [1]}, "grid": {"beta": [1]}}, "both"),
        ({"save_at": [0, 2]}, "between 0 and t_end"),
        ({"save_at": [1, 0.5]}, "increase"),
        ({"scheme": "milstien"}, "Did you mean 'milstein'"),
        ({"dtype": "int32"}, "float32"),
        ({"quantiles": [5, 95]}, "between 0 and 1"),
        ({"extinct_below": -1}, "zero or more"),
        ({"extinct_below": 1e-40}, "too small for float32"),
        ({"pathz": 1}, "Did you mean 'paths'"),
        ({"grid": {name: np.ones(10**4) for name in ("beta", "gamma", "sigma")}}, "GB of memory"),
        ({"paths": 1e12, "keep_paths": 1e12}, "GB of memory"),
    ],
)
def test_bad_input_is_refused_before_any_work(settings, message):
    with pytest.raises(JaxepiError, match=message):
        jaxepi.simulate(models.sis(), **{"t_end": 1, "dt": 0.1, "paths": 10, **settings})


def test_a_grid_point_that_divides_by_zero_is_named():
    with pytest.raises(JaxepiError, match="K = 0"):
        jaxepi.simulate(models.sir_logistic(), t_end=1, dt=0.1, paths=1e9, grid={"K": [1, 0]})
