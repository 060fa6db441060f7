"""Each of the engine's ways to a result gives the right one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import jaxsta as sta
from jaxsta.design.feedback._tune import _on_cores
from jaxsta.simulation.dispatch._accuracy import HIGH_PAIR, LOW_PAIR
from jaxsta.simulation.dispatch._engine import Engine
from jaxsta.simulation.ensembles._binding import bind_ensemble
from tests.feedback import MeasuresOnce
from tests.paper import final_states

pytestmark = pytest.mark.slow

FREE = sta.System(lambda q, v, p: p["m"] * v @ v / 2, params={"m": 2.0})


def spring(q, v, p):
    return (v @ v - p["w"] ** 2 * q @ q) / 2


def resting(frequency):
    system = sta.System(spring, params={"w": frequency})
    return sta.InputTable(sta.Transfer(system, 0, 0), [0, 1], [0])


def test_a_key_gives_the_members_that_it_gave_in_the_first_release():
    coast = sta.InputTable(sta.Transfer(FREE, [0] * 3, [0] * 3), [0, 1], [[1, 2, 3]])
    noise = {"input_noise": sta.Gaussian(1.0, clip=2.0), "noise_hold": 0.01}
    errors = sta.Gaussian(1.0), sta.Uniform(1.0), {"m": sta.Uniform(0.5)}
    found = sta.sweep(coast, sta.Ensemble(*errors, **noise, size=20001, key=7))
    assert_allclose(
        np.asarray(found.final_position)[[0, -1]],
        [
            [0.8359501886944329, -0.38255515909595444, 1.6241128136835667],
            [-0.5226744748129374, -0.7270282592663632, 0.39424386709781456],
        ],
        rtol=1e-12,
    )


@pytest.mark.parametrize(
    ("frequency", "size", "methods", "holds"),
    [
        (1.0, 25, LOW_PAIR, 200),
        (1.0, 25, LOW_PAIR, 201),
        (1.0, 9, HIGH_PAIR, 200),
        (40.0, 9, HIGH_PAIR, 200),
    ],
)
def test_two_methods_on_one_mesh_meet_the_tolerance(frequency, size, methods, holds):
    generator, protocol = np.random.default_rng(0), resting(frequency)
    pushes, first = generator.normal(size=(size, holds, 1)), generator.normal(size=size)
    # Some members are far quicker than the nominal run. Among 25 they are few, and are solved
    # again; among 9 they are over a tenth, and set the steps.
    w = frequency * np.geomspace(0.5, 20, size)
    errors = sta.Ensemble(first, params={"w": w}, input_noise=pushes)
    assert Engine(protocol, *bind_ensemble(protocol, errors)).scheme.methods == methods
    z = first + 0j  # q + i v / w turns about each hold's point of rest.
    for rest in pushes[:, :, 0].T / w**2:
        z = rest + (z - rest) * np.exp(-1j * w / holds)
    result = sta.sweep(protocol, errors)
    assert result.ok.all()
    assert np.abs(final_states(result) - np.c_[z.real, w * z.imag]).max() < 1e-6


def test_a_summary_counts_members_that_are_solved_again_or_fail():
    w = np.ones(3000)
    w[[5, 1700, 2999]], w[[8, 2500]] = (30.0, 60.0, 90.0), 1e200
    errors = sta.Ensemble(np.linspace(0.5, 1, 3000), params={"w": w})
    found = sta.sweep(resting(1.0), errors, summary_only=True, chunk_size=1000)
    sound = w < 100
    exact = errors.position_error.ravel()[sound] * np.hypot(
        np.cos(w[sound]), w[sound] * np.sin(w[sound])
    )
    assert (found.size, found.num_failed, found.state_error.worst_member) == (
        3000,
        2,
        2999,
    )
    assert_allclose(found.state_error.mean, exact.mean(), atol=1e-6)
    assert_allclose(found.state_error.squared_deviations, exact.var() * 2998, rtol=1e-6)
    assert_allclose(found.state_error.quantile(0.5), np.median(exact), rtol=5e-3)


def test_steps_are_chosen_anew_for_new_values():
    errors = sta.Ensemble([0.1])
    scheme = lambda w, **x: (
        Engine(resting(w), *bind_ensemble(resting(w), errors), **x).scheme
    )
    assert scheme(1.0) is scheme(1.0)
    assert scheme(100.0).steps > 10 * scheme(1.0).steps
    assert scheme(1.0, tol=1e-9).tolerance.given == 1e-9


def test_a_large_sweep_under_jit():
    first = np.linspace(-1, 1, 40_001)
    run = jax.jit(lambda errors: sta.sweep(resting(2.0), errors))
    result = run(sta.Ensemble(first))
    assert result.ok.all()
    expected = np.outer(first, [np.cos(2), -2 * np.sin(2)])
    assert_allclose(final_states(result), expected, atol=1e-8)


class Lurch(MeasuresOnce):
    """A wave as large as the first error, then a jump to just beyond the limit of 1."""

    def command(self, state, t, segment):
        return jnp.where(t < 0.8, state * jnp.sin(20 * t), 1 + 1e-5)


def test_members_that_meet_a_limit_inside_a_step():
    move = sta.Transfer(FREE, 0, 0, sta.Limits(max_input=1.0))
    sizes = np.array([0.5, 1 + 1e-4, 1.01, 1.5, 4, -30])
    result = sta.sweep(Lurch(sta.InputTable(move, [0, 1], [0])), sta.Ensemble(sizes))
    assert result.ok.all()
    for size, found in zip(sizes, final_states(result)):
        rise = np.arcsin(min(1 / abs(size), 1))
        kinks = np.add.outer(np.pi * np.arange(6), [rise, np.pi - rise]).ravel() / 20
        push = lambda t, size=size: np.clip(size * np.sin(20 * t), -1, 1) / 2
        wave = lambda f, k=kinks: quad(f, 0, 0.8, points=k[k < 0.8], limit=200)[0]
        moved = wave(lambda t, push=push: (1 - t) * push(t))
        assert_allclose(
            found, [size + moved + 0.01, wave(push) + 0.1], rtol=0, atol=1e-6
        )


@pytest.mark.parametrize(("starts", "cores"), [(8, 2), (7, 2), (5, 4), (3, 64), (1, 2)])
def test_each_start_keeps_its_place_among_the_cores(starts, cores):
    points = np.arange(2.0 * starts).reshape(starts, 2)
    with _on_cores(lambda x: (x.sum(axis=1), 2 * x), starts, cores) as evaluate:
        losses, gradients = evaluate(points)
    assert_allclose(losses, points.sum(axis=1))
    assert_allclose(gradients, 2 * points)
