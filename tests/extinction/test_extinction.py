import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
import pytest
from helpers import assert_within, brownian, gbm
from references import gbm_passage, sis_passage

import jaxepi
from jaxepi import JaxepiError, JaxepiWarning, Model, models


def over_seeds(function, at, seeds=12):
    """The mean and standard error of `function(at, seed)` and of its gradient."""
    found = np.array(jax.tree.leaves(jax.jit(jax.vmap(jax.value_and_grad(function), (None, 0)))(at, jnp.arange(seeds))))
    return found.mean(1), found.std(1, ddof=1) / np.sqrt(seeds)


def chance(model, seed=0, **settings):
    return jaxepi.extinction_probability(model, seed=seed, **settings).value


def test_value_and_every_gradient_meet_the_exact_law():
    def ours(at, seed):
        model = gbm().replace(mu=at[0], sigma=at[1], X=at[2])
        return chance(model, seed, times=10, extinct_below=at[3], dt=0.1, paths=20_000, scheme="log-milstein")

    def exact(mu, sigma, start, level):
        return gbm_passage(mu, sigma, level / start, 10)

    at = np.array([-0.1, 0.5, 1.0, 0.1])
    slopes = [(exact(*at + nudge) - exact(*at - nudge)) / 2e-6 for nudge in 1e-6 * np.eye(4)]
    assert slopes[1] == pytest.approx(1.39617, abs=1e-5)
    mean, stderr = over_seeds(ours, tuple(at))
    assert_within(mean, [0.612468, *slopes], stderr)
    assert (stderr < 0.02 * np.abs(mean)).all()


def test_value_and_gradient_meet_the_kolmogorov_equation():
    def ours(sigma, seed):
        return chance(models.sis(sigma=sigma), seed, times=20, extinct_below=1e-3, dt=0.005, paths=4000)

    slope = (sis_passage(20, sigma=0.801) - sis_passage(20, sigma=0.799)) / 0.002
    mean, stderr = over_seeds(ours, 0.8)
    assert_within(mean, [sis_passage(20), slope], stderr)


@pytest.mark.slow
def test_the_gradient_of_an_event_at_level_zero():
    mean, stderr = over_seeds(
        lambda s, seed: chance(brownian(0.5, s, 1), seed, times=60, extinct_below=0, dt=0.2, paths=10_000),
        1.0,
    )
    assert_within(mean, [np.exp(-1), 2 * np.exp(-1)], stderr)


@pytest.mark.slow
def test_the_gradient_where_no_noise_touches_the_infected():
    """ln I is the integral of Y, a Brownian motion; at a short time, ending below is nearly touching."""
    drift, noise = (
        (lambda t, x, p: {"Y": 0, "I": (x["Y"] - 5) * x["I"]}),
        (lambda t, x, p: {"B": {"Y": p["sigma"]}}),
    )
    model = Model(drift, noise, params={"sigma": 1}, initial={"Y": 0, "I": 1}, signed=["Y"], infected=["I"])
    settings = dict(times=1, extinct_below=np.exp(-5.5), dt=0.002, paths=20_000, scheme="log-milstein")
    mean, stderr = over_seeds(lambda s, seed: chance(model.replace(sigma=s), seed, **settings), 1.0)
    z = 0.5 * np.sqrt(3)
    assert_within(mean[1], z * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), stderr[1])


def test_it_is_shaped_like_times_and_is_simulates_number():
    settings = dict(extinct_below=0.3, dt=0.1, paths=1001, seed=4)
    found = jaxepi.extinction_probability(gbm(), times=[[5, 0], [2.55, 5]], **settings)
    same = jaxepi.simulate(gbm(), t_end=5, save_at=[0, 2.55, 5], **settings)
    np.testing.assert_allclose(found.value, same.extinct.values[[[2, 0], [1, 2]]], atol=1e-4)
    np.testing.assert_allclose(found.stderr, same.extinct_stderr.values[[[2, 0], [1, 2]]], rtol=1e-2)


@pytest.mark.slow
def test_it_works_in_optax_and_numpyro():
    probability = jax.jit(
        lambda s: chance(
            gbm().replace(sigma=s), times=10, extinct_below=0.1, dt=0.25, paths=4096, scheme="log-milstein"
        )
    )
    optimiser, sigma = optax.adam(0.02), 0.35
    state, slope = optimiser.init(sigma), jax.jit(jax.grad(lambda s: (probability(s) - 0.612468) ** 2))
    for _ in range(100):
        updates, state = optimiser.update(slope(sigma), state)
        sigma = optax.apply_updates(sigma, updates)
    assert_within(sigma, 0.5, 0.0076 / 1.4)
    assert jax.jvp(probability, (0.5,), (1.0,))[1] == pytest.approx(jax.grad(probability)(0.5))

    def observed():
        sigma = numpyro.sample("sigma", numpyro.distributions.Uniform(0.2, 1))
        numpyro.sample("extinct", numpyro.distributions.Binomial(200, probability(sigma)), obs=122)

    posterior = jax.jit(jax.grad(lambda s: numpyro.infer.util.log_density(observed, (), {}, {"sigma": s})[0]))
    assert posterior(0.4) > 0 > posterior(0.6)


def test_a_level_that_cannot_be_reached_is_flagged():
    with pytest.warns(JaxepiWarning, match="cannot take them to exactly 0"):
        assert chance(gbm(), times=1, extinct_below=0, dt=0.1, paths=100) < 1e-12


def test_a_stated_error_is_met_and_honest():
    model, truth = models.sis(sigma=0.8), sis_passage(20)
    found = np.array(
        [jaxepi.estimate_extinction(model, t_end=20, extinct_below=1e-3, tolerance=2e-3, seed=s) for s in range(30)]
    )
    assert (found[:, 1] <= 2e-3).all()
    assert_within(np.mean(((found[:, 0] - truth) / found[:, 1]) ** 2), 1, np.sqrt(2 / 30), errors=3.5)
    with pytest.raises(JaxepiError, match=r"out of reach.*cost is [\d.e+]+ (days|years)"):
        jaxepi.estimate_extinction(model, t_end=20, extinct_below=1e-3, tolerance=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "level", "truth"),
    [(gbm(0.3, 0.3), 0.1, 2.1317e-6), (models.sis(sigma=0.44), 1e-3, sis_passage(20, sigma=0.44))],
    ids=["exact law", "Kolmogorov"],
)
def test_rare_extinctions(model, level, truth):
    found = jaxepi.estimate_extinction(model, t_end=20, extinct_below=level, relative_tolerance=0.025)
    assert found.stderr <= 0.025 * found.value
    assert_within(found.value, truth, found.stderr)


@pytest.mark.slow
def test_no_level_steps_over_a_short_treatment():
    """The right value is from the Kolmogorov equation."""
    equations = {"I": "0.03 * (1 - I) * I - (0.02 + step(t, [104, 107], [0, 1, 0])) * I"}
    model = jaxepi.from_flows(equations=equations, noise={"B": {"I": "0.05 * I"}}, initial={"I": 0.002}, infected=["I"])
    found = jaxepi.estimate_extinction(model, t_end=365, extinct_below=1e-3)
    assert_within(found.value, 0.99815, found.stderr)
    with pytest.warns(JaxepiWarning, match="longer than a window of 3 "):
        jaxepi.simulate(model, t_end=110, dt=10, paths=1, quantiles=())


def test_max_seconds_holds_from_the_first_batch():
    with pytest.raises(JaxepiError, match="no time for a first estimate"):
        jaxepi.estimate_extinction(models.sis(sigma=0.8), t_end=1e5, extinct_below=1e-3, max_seconds=0.01)
    with pytest.raises(JaxepiError, match=r"So far the probability is (1|0\.99\d*) "):
        jaxepi.estimate_extinction(models.sis(sigma=1.5), t_end=40, extinct_below=1e-3, tolerance=1e-9)


def test_second_derivatives_are_refused_by_name():
    with pytest.raises(JaxepiError, match="Second derivatives"):
        jax.hessian(lambda sigma: chance(gbm(sigma=sigma), times=1, extinct_below=0.5, dt=0.1, paths=8))(0.8)
