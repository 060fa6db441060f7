"""The paper's problem, its protocols, and its ensembles of errors."""

import functools
import threading
from collections.abc import Callable

import jax
import numpy as np

import jaxsta as sta

jax.config.update("jax_enable_x64", True)

ARM = sta.systems.r_theta()
START, TARGET, MAX_INPUT = [0, 1], [np.pi / 4, 4], [600, 150]
MOVE = sta.Transfer(ARM, START, TARGET, sta.Limits(max_input=MAX_INPUT))
ABOVE_FLOOR = sta.Transfer(
    ARM, START, TARGET, sta.Limits(MAX_INPUT, min_position=[0, -np.inf])
)
KINEMATIC = sta.Transfer(
    ARM, START, TARGET, sta.Limits(max_velocity=[0.4, 1.5], max_acceleration=[0.3, 1.2])
)

_REACH = np.array([np.pi / 1800, 0.01])
CORNER = _REACH * [1, -1]
TRIALS = 4096


def initial_errors(points: int = 101) -> sta.Ensemble:
    return sta.Ensemble(position_error=sta.grid(-_REACH, _REACH, points))


# The paper gives only the noise's range; docs/paper.md explains these readings of it.
_RANGE = np.array([30.0, 10.0])
GAUSSIAN_NOISE = sta.Ensemble(
    input_noise=sta.Gaussian(_RANGE / 3, clip=_RANGE), size=TRIALS
)
UNIFORM_NOISE = sta.Ensemble(
    input_noise=sta.Uniform(_RANGE), noise_hold=0.01, size=TRIALS
)
SENSOR_NOISE = sta.Uniform(_REACH / 2)
MEASUREMENT_NOISE = sta.Ensemble(measurement_noise=SENSOR_NOISE, size=TRIALS)


def _once(design: Callable) -> Callable:
    """The studies run in threads, which must not each work out the same design."""
    lock, cached = threading.Lock(), functools.cache(design)

    @functools.wraps(design)
    def shared(*arguments):
        with lock:
            return cached(*arguments)

    return shared


@_once
def seventh() -> sta.Shortcut:
    return sta.shortcut(MOVE, 2.535, shape=sta.shapes.seventh)


@_once
def time_optimal(floor: bool) -> sta.TimeOptimal:
    # An infinite floor gives both problems one structure, and so one compilation.
    limits = sta.Limits(MAX_INPUT, min_position=[0 if floor else -np.inf, -np.inf])
    return sta.time_optimal(sta.Transfer(ARM, START, TARGET, limits))


def pid(feedforward: bool = False) -> sta.PID:
    return sta.PID(seventh(), 2.1e4, 1.5e4, 70, dt=0.01, feedforward=feedforward)


@_once
def single_shot() -> sta.AbstractProtocol:
    # No point of this 8 x 8 grid but its corners is on the 101 x 101 grid that judges it,
    # and it is shrunk to miss those too.
    training = sta.Ensemble(position_error=0.99 * initial_errors(8).position_error)
    return sta.tune(
        sta.SingleShot(seventh()), training, validation=initial_errors()
    ).protocol
