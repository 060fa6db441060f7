"""A rubidium atom in SI units, and the closed forms for its harmonic trap."""

import functools

import numpy as np

import jaxsta as sta

MASS, OMEGA, DISTANCE, DURATION = 1.443e-25, 2 * np.pi * 1e5, 1e-5, 1e-4
KT, DEPTH, WAIST = 1.38e-28, 1.38e-26, 1e-6


@functools.cache
def quintic(duration=DURATION, damping=0.0):
    trap = sta.systems.moving_trap(MASS, OMEGA, damping)
    return sta.shortcut(sta.Transfer(trap, 0, DISTANCE), duration)


def in_a_tweezer():
    holding = {"start_input": [0, DEPTH], "target_input": [DISTANCE, DEPTH]}
    return sta.Transfer(sta.systems.tweezer(MASS), 0, DISTANCE, **holding)


def response(f, duration=DURATION):
    """To a one-sided density on the trap's centre: m ω⁴ ∫ (T - s) cos 2πfs cos ωs ds."""
    lobe = lambda f: np.sinc((f - OMEGA / (2 * np.pi)) * duration) ** 2
    return MASS * OMEGA**4 * duration**2 * (lobe(f) + lobe(-f)) / 4


def assert_mean(result, expected, spread=3):
    """Within the sampling error, which must be small enough to mean something."""
    found = result.summary().excitation
    assert np.all(result.ok) and found.standard_error < 0.03 * expected
    assert abs(found.mean - expected) < spread * found.standard_error
