"""This package holds ready-made systems, each written as you would write your own.

A function's keywords are the keys of its `params`. The Lagrangians are module-level
functions, by which files and pickle know them.
"""

from ._arms import n_link, polar_trap, r_theta, two_link
from ._cranes import cart_pole, crane, hoisting_crane, two_masses
from ._pendula import coupled_pendula, pendulum
from ._traps import ion_pair, moving_trap, tunable_oscillator, tweezer

__all__ = [
    "cart_pole",
    "coupled_pendula",
    "crane",
    "hoisting_crane",
    "ion_pair",
    "moving_trap",
    "n_link",
    "pendulum",
    "polar_trap",
    "r_theta",
    "tunable_oscillator",
    "tweezer",
    "two_link",
    "two_masses",
]
