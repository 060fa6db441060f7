"""A design that is `ok` lands, a right one is not refused, and a refusal says why."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsta as sta
from benchmarks import random_problems

pytestmark = pytest.mark.slow

FREE = sta.System(
    lambda q, v, p: p["m"] * (v @ v / 2 - p["g"] * q[0]), params={"m": 1, "g": 0}
)


def block(start=0, target=1, m=1.0, g=0.0, **limits):
    system = sta.System(FREE.lagrangian, params={"m": m, "g": g})
    return sta.Transfer(system, start, target, sta.Limits(**limits))


def assert_lands(protocol, share=1e-6):
    run = sta.simulate(protocol)
    assert run.ok and run.scaled_error < share


@pytest.mark.parametrize("high", [1e9, 1e300, np.inf])
def test_a_huge_bound_does_not_loosen_the_other(high):
    move = sta.shortcut(block(max_input=high, min_input=-1))
    assert_allclose(move.duration, np.sqrt(10 / np.sqrt(3)), rtol=1e-8)
    assert_lands(move)
    with pytest.raises(sta.DesignError, match="min_input"):
        sta.shortcut(move.transfer, 0.9999 * float(move.duration))
    with pytest.raises(ValueError, match="outside the limits"):
        sta.InputTable(move.transfer, [0, 1], [-1.001])
    quickest = sta.fastest_shortcut(move.transfer, degree=7, starts=2)
    assert quickest.duration < move.duration
    assert_lands(quickest)


@pytest.mark.parametrize(
    "width, other",
    [
        (1e3, {"min_input": [-60, 0]}),
        (5e-4, {"min_input": [-60, 0]}),
        (5e-4, {"max_velocity": 1.69}),
    ],
)
def test_a_channel_on_or_near_its_limit_hides_no_peak_of_another(width, other):
    ridge = lambda q, v, p: v @ v / 2 - 5 * p[0] * jnp.tanh((q[0] - p[1]) / p[0])
    for place in (0.42, 0.4205, 0.421):
        system = sta.System(ridge, params=(width, place))
        move = sta.Transfer(system, [0, 0], [1, 0], sta.Limits([6, 1], **other))
        s = np.linspace(0, 1, 100_001)
        for _ in range(2):
            x, a = s**3 * (10 - 15 * s + 6 * s**2), 60 * s * (1 - s) * (1 - 2 * s)
            squares = a / (1 + 5 * np.tanh((x - place) / width) ** 2)
            s = s[squares.argmax()] + np.linspace(-1e-5, 1e-5, 10_001)
        shortest = np.sqrt(squares.max())
        assert_allclose(sta.shortcut(move).duration, shortest, rtol=1e-8)
        with pytest.raises(sta.DesignError, match="max_input"):
            sta.shortcut(move, shortest * (1 - 1e-7))


def test_limits_close_about_a_large_holding_force():
    move = sta.shortcut(block(g=1e5, max_input=1e5 + 1, min_input=1e5 - 1))
    assert_allclose(move.duration, np.sqrt(10 / np.sqrt(3)), rtol=1e-7)


@pytest.mark.parametrize("g", [0, 9.8])
def test_a_mass_that_cannot_be_stopped_is_refused(g):
    move = block(g=g, max_input=g + 1, min_input=g)
    for duration in (None, 1e5, 1e12):
        with pytest.raises(sta.DesignError, match="min_input"):
            sta.shortcut(move, duration)
    assert not sta.fastest_shortcut(move, degree=7, starts=2, throw=False).ok
    with jax.enable_x64(False):
        atom = block(0, 1e-6, 1e-25, g, max_input=1e-20, min_input=1e-25 * g)
        assert not sta.shortcut(atom, throw=False).ok


@pytest.mark.parametrize("high", [1e2, 1e9, 1e300])
def test_time_optimal_with_a_lopsided_limit(high):
    move = sta.time_optimal(block(max_input=high, min_input=-1))
    assert_allclose(move.duration, np.sqrt(2 + 2 / high), rtol=2e-6)
    assert move.transfer.limits.max_input == high
    assert_lands(move)


@pytest.mark.parametrize(
    ("x64", "speed", "rate"),
    [
        (True, 1, 1e9),
        (True, 1, 1e13),
        (True, 3, 1e300),
        (False, 0.1, 10),
        (False, 1, 1e9),
    ],
)
def test_short_ramps(x64, speed, rate):
    with jax.enable_x64(x64):
        move = sta.bang_off_bang(block(max_velocity=speed, max_acceleration=rate))
        assert_allclose(
            move.duration, 1 / speed + speed / rate, rtol=1e-12 if x64 else 2e-5
        )
        assert_lands(move, 1e-6 if x64 else 1e-3)


def test_rounding_at_the_ends_is_no_cause_for_refusal():
    assert sta.shortcut(block(0, 0.1 + 0.2, max_position=0.3, max_input=1)).ok
    # Upright, a pendulum is held by sin(pi), which is not quite 0.
    upright = sta.Transfer(sta.systems.pendulum(), 2, np.pi, sta.Limits(0.0 + 20, 0))
    assert sta.shortcut(upright, 9.0, throw=False).status != sta.Status.CANNOT_HOLD


@pytest.mark.parametrize(
    "call",
    [
        lambda: block(0, 0.3 + 1e-12, max_position=0.3),
        lambda: sta.shortcut(block(max_velocity=0.3), 1.875 / 0.3 * (1 - 1e-8)),
        lambda: sta.shortcut(block(g=0.3 + 1e-11, max_input=0.3), 1.0),
    ],
)
def test_a_refusal_shows_enough_digits(call):
    with pytest.raises((ValueError, sta.DesignError)) as refusal:
        call()
    assert re.search(r"0\.30000000+[1-9]", str(refusal.value))


@pytest.mark.parametrize(
    "potential", [lambda x: 1 / (x - 0.3), lambda x: jnp.sqrt((x - 0.3) * (x - 0.4))]
)
def test_a_move_through_undefined_dynamics_is_refused(potential):
    move = sta.Transfer(sta.System(lambda q, v, p: v @ v / 2 - potential(q[0])), 0, 1)
    with pytest.raises(sta.DesignError, match="not finite at q = .0.3"):
        sta.shortcut(move, 1.0)


def test_the_reference_resolves_quick_motion():
    drag = sta.System(lambda q, v, p: v @ v / 2, lambda q, v, p: 50 * v @ v)
    move = sta.time_optimal(sta.Transfer(drag, 0, 1, sta.Limits(max_input=1)))
    t = np.append(np.linspace(0, 0.2, 999), np.linspace(0.2, 99, 999))
    _, v, a = move.reference(t)
    assert_allclose(v[:, 0], -np.expm1(-100 * t) / 100, rtol=0, atol=1e-9)
    assert_allclose(a[:, 0], np.exp(-100 * t), rtol=0, atol=1e-5)


def test_the_reference_resolves_long_motion():
    def reference(omega, t):
        trap = sta.Transfer(sta.systems.moving_trap(omega=omega), 0, 1)
        return sta.InputTable(trap, [0, 1], [1]).reference(t)[0][..., 0]

    t = np.random.default_rng(0).uniform(0, 1, 999)
    assert_allclose(reference(600, t), 1 - np.cos(600 * t), rtol=0, atol=1e-7)
    assert_allclose(
        jax.jit(jax.grad(reference))(30.0, 0.7), 0.7 * np.sin(21), rtol=1e-7
    )


def test_a_reference_that_cannot_be_followed_is_nan_from_there_on():
    undefined = sta.System(lambda q, v, p: v @ v / 2 - jnp.sqrt(0.5 - q[0]))
    for start, first_good in ((0, True), (0.6, False)):
        move = sta.InputTable(sta.Transfer(undefined, start, 0.1), [0, 9], [1])
        good = np.isfinite(move.reference([0.1, 8])[0][:, 0])
        assert good.tolist() == [first_good, False]


def test_a_member_with_no_positive_mass_is_not_ok():
    system = sta.System(lambda q, v, p: v @ p @ v / 2, params=np.eye(2))
    masses = np.array(
        [-np.eye(2), [[1, 2], [2, 1]], np.zeros((2, 2)), [[2, 1], [1, 2]]]
    )
    move = sta.shortcut(sta.Transfer(system, [0, 0], [1, 1]), 1.0)
    ok = lambda masses: sta.sweep(move, sta.Ensemble(params=masses)).ok
    assert (
        ok(masses).tolist()
        == jax.jit(ok)(masses).tolist()
        == [False, False, False, True]
    )


# The second has a kink, in units where the default tolerance meets rounding.
@pytest.mark.parametrize("seed", [0, 105])
def test_random_problems(seed):
    assert random_problems.judge(seed) == ("right", "")


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 4, 8])
def test_random_optima(seed):
    assert random_problems.judge_optimum(seed) == ("right", "")
