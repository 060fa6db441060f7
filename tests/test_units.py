"""No answer depends on the units of mass, length and time."""

import functools
from typing import NamedTuple

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsta as sta
from tests import paper


class Units(NamedTuple):
    """What a kilogram, a metre and a second measure."""

    mass: float
    length: float
    time: float

    @property
    def position(self):
        return np.array([1, self.length])

    @property
    def input(self):
        return self.mass * (self.length / self.time) ** 2 / self.position

    def move(self):
        damping = np.array([100, 50]) * self.input * self.time / self.position
        arm = sta.systems.r_theta(
            20 * self.mass, 9.8 * self.length / self.time**2, damping
        )
        ends = paper.START * self.position, paper.TARGET * self.position
        return sta.Transfer(arm, *ends, sta.Limits(paper.LIMIT * self.input))

    def smooth(self):
        return sta.shortcut(self.move(), 2.6 * self.time, shape=sta.shapes.seventh)

    def errors(self):
        return sta.Ensemble(np.asarray(paper.grid(3).position_error) * self.position)

    def design(self, protocol):
        inputs = protocol.input(np.array([0.13, 0.5, 0.77]) * protocol.duration)
        return np.append(
            inputs / self.input[None] / paper.LIMIT[None], protocol.duration / self.time
        )

    def ends(self, result):
        assert np.all(result.ok)
        q, v = (
            np.asarray(x) / self.position
            for x in (result.final_position, result.final_velocity)
        )
        return np.r_[q.ravel(), v.ravel() * self.time, np.ravel(result.scaled_error)]


def sweep(units):
    ensemble = sta.Ensemble(
        sta.Gaussian(0.01 * units.position),
        params={"m": sta.Uniform(0.2 * units.mass)},
        size=8,
    )
    result = sta.sweep(units.smooth(), ensemble)
    return np.append(units.ends(result), result.summary().scaled_error.mean)


def tune(units):
    gain = units.input / units.position
    pid = sta.PID(
        units.smooth(), 2e3 * gain, 0, 200 * gain * units.time, 0.026 * units.time, True
    )
    tuned = sta.tune(
        pid, units.errors(), objective="scaled_error", starts=2, iterations=4
    )
    return np.append(np.log(tuned.protocol.kp / gain), tuned.loss)


def table(units):
    inputs = np.array([[300, 0], [100, 50]]) * units.input
    move = sta.InputTable(units.move(), np.array([0, 0.5, 1]) * units.time, inputs)
    return np.ravel(
        move.reference(np.array([0.3, 0.9]) * units.time)[0] / units.position[None]
    )


def bang_off_bang(units):
    move, speed = units.move(), units.position / units.time
    limits = sta.Limits(
        max_velocity=2 * speed, max_acceleration=30 * speed / units.time
    )
    return units.design(
        sta.bang_off_bang(sta.Transfer(move.system, move.start, move.target, limits))
    )


def cooling(units):
    """An input that enters nonlinearly."""
    move = sta.Transfer(sta.systems.tunable_oscillator(1 / units.time), 1, 2)
    return np.ravel(
        sta.shortcut(move, 6 * units.time).input(np.arange(7) * units.time) * units.time
    )


def trap(units):
    """Inputs of unlike units, each through an actuation."""
    stiffness, g = 5e3 * units.input[0], 9.8 * units.length / units.time**2
    system = sta.systems.polar_trap(20 * units.mass, stiffness, 10 / units.time, g)
    move = sta.shortcut(
        sta.Transfer(system, units.move().start, units.move().target), 2 * units.time
    )
    return np.ravel(move.input(np.arange(3) * units.time) / units.position[None])


def robust(units):
    smooth = units.smooth()
    options = {"duration": smooth.duration, "degree": 7, "starts": 1}
    return units.design(sta.robust_shortcut(units.move(), units.errors(), **options))


def crane(units):
    force, turning = units.input[1], units.input[0] * units.time
    damping = [2 * units.mass / units.time, 0.1 * turning]
    system = sta.systems.crane(
        10 * units.mass,
        5 * units.mass,
        2 * units.length,
        9.81 * force / units.mass,
        damping,
    )
    return sta.Transfer(system, [0, 0], [3 * units.length, 0], sta.Limits(30 * force))


def with_one_input(design):
    def case(units):
        move = design(crane(units), 5 * units.time)
        return np.ravel(move.input(np.arange(6) * units.time) / units.input[1])

    return case


def still_joint(units):
    """The radius stands still, and then the whole arm does, under a noise."""
    arm, start = units.move().system, units.move().start
    noise = sta.WhiteNoise(units.input**2 * units.time / 100)
    errors = sta.Ensemble(input_noise=noise, size=3)
    moves = (sta.Transfer(arm, start, start + np.array([x, 0])) for x in (0.5, 0))
    return np.ravel(
        [units.ends(sta.sweep(sta.shortcut(x, units.time), errors)) for x in moves]
    )


class Pushed(sta.AbstractFeedback):
    protocol: sta.AbstractProtocol
    push: jax.Array

    def command(self, state, t, segment):
        return self.nominal(t, segment) + self.push


def tune_from_zero(units):
    """Inputs of unlike units, and a target of no energy, on which the default objective depends."""
    arm, start = units.move().system, units.move().start
    lowered = sta.shortcut(
        sta.Transfer(arm, units.move().target, start), 2 * units.time
    )
    heavy = sta.Ensemble(params={"m": np.array([20.1, 20.2]) * units.mass})
    tuned = sta.tune(Pushed(lowered, np.zeros(2)), heavy, starts=2, iterations=10)
    return np.append(tuned.protocol.push / units.input, tuned.loss)


CASES = {
    "robust_shortcut": robust,
    "underactuated": with_one_input(sta.shortcut),
    "optimal": with_one_input(sta.optimal),
    "shortcut": lambda x: x.design(sta.shortcut(x.move(), shape=sta.shapes.seventh)),
    "time_optimal": lambda x: x.design(sta.time_optimal(x.move())),
    "fastest_shortcut": lambda x: x.design(
        sta.fastest_shortcut(x.move(), degree=7, starts=2)
    ),
    "smooth shot": lambda x: x.ends(sta.sweep(sta.SmoothShot(x.smooth()), x.errors())),
    **{
        function.__name__: function
        for function in (
            sweep,
            tune,
            table,
            bang_off_bang,
            cooling,
            trap,
            still_joint,
            tune_from_zero,
        )
    },
}
EXPONENTS = [
    (-25, -25, 25),
    (25, 25, -25),
    *np.random.default_rng(0).uniform(-25, 25, (3, 3)),
]


SLOW = ("smooth shot", "tune", "time_optimal", "fastest_shortcut", "robust_shortcut")
SLOW += ("underactuated", "optimal", "still_joint", "tune_from_zero")


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x in SLOW)) for x in CASES]
)
def test_rescaling_changes_nothing(name):
    expected = CASES[name](Units(1.0, 1.0, 1.0))
    for exponents in EXPONENTS:
        found = CASES[name](Units(*10.0 ** np.array(exponents)))
        assert_allclose(found, expected, rtol=1e-5, atol=1e-5, err_msg=str(exponents))


@pytest.mark.parametrize("x64", [True, False])
def test_the_default_tolerance_follows_an_atoms_scales(x64):
    with jax.enable_x64(x64):
        trap = sta.systems.moving_trap(m=1.4e-25, omega=4e5)
        for travel in (2e-6, 0):  # At rest, a member's own offset is all there is.
            move = sta.shortcut(sta.Transfer(trap, 0, travel), 1e-4)
            result = sta.sweep(move, sta.Ensemble([1e-7]))
            offset, allowed = (
                np.asarray(result.final_position) - travel,
                1e-6 if x64 else 1e-3,
            )
            assert result.ok.all()
            assert_allclose(
                offset, 1e-7 * np.cos(40), rtol=0, atol=allowed * max(travel, 1e-7)
            )
        assert_allclose(result.scaled_error, 1, rtol=10 * allowed)


def test_scaled_error_by_hand():
    free = sta.System(lambda q, v, p: v @ v / 2)
    glide = sta.shortcut(sta.Transfer(free, [0, 0], [4, 0]), 2.0)
    sweep = functools.partial(sta.sweep, glide)
    # The first coordinate spans 4 and 3.75. The second has the member's offset, or else the same.
    result = sweep(sta.Ensemble([[1, 0], [8, 0.1], [0, 0]], [[0, 0], [0, 0], [1.5, 0]]))
    assert_allclose(result.scaled_error, [1 / 4, np.hypot(1, 1), np.hypot(3 / 4, 0.4)])
    drawn = sweep(sta.Ensemble(sta.Uniform([0, 0.1]), size=3))
    assert_allclose(drawn.scaled_error, np.abs(drawn.final_position[:, 1]) / 0.1)


def test_a_joint_that_hardly_moves_counts_as_still():
    def error(travel):
        move = sta.Transfer(sta.systems.two_link(), [0, 0.5], [1, 0.5 + travel])
        return sta.sweep(
            sta.shortcut(move, 1.0), sta.Ensemble([[0.01, 0]])
        ).scaled_error

    assert_allclose(
        [error(x) for x in (1e-13, 1e-9, 1e-4)], [error(0.0)] * 3, rtol=0.01
    )


@pytest.mark.parametrize("size", [1e-120, 1e-29, 1, 1e120])
def test_summaries_take_any_sign_and_size(size, seventh):
    values = size * np.append(np.random.default_rng(0).normal(size=999), 0)
    result = sta.SweepResult(
        None, None, np.ones(1000, bool), {"energy_error": values}, seventh, None
    )
    found, shares = result.summary().energy_error, [0, 0.1, 0.5, 0.9, 1]
    expected = np.quantile(values, shares, method="inverted_cdf")
    assert_allclose(found.quantile(shares), expected, rtol=5e-3)
    assert_allclose([found.mean, found.rms], [values.mean(), np.mean(values**2) ** 0.5])
