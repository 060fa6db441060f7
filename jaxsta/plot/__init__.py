"""This package draws figures. Each function takes Matplotlib axes to draw on, or makes its own, and
returns them.
"""

from ._animation import Animation, animate
from ._ensembles import error_map, final_states
from ._spectra import noise_response
from ._studies import importance, spread
from ._time_series import inputs, switching_functions, trajectory

__all__ = [
    "Animation",
    "animate",
    "error_map",
    "final_states",
    "importance",
    "inputs",
    "noise_response",
    "spread",
    "switching_functions",
    "trajectory",
]
