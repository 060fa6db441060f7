"""An object of every kind that a file can hold.

When the format's version rises, run `python -m tests.saved_examples` to add its files.
Never rewrite those of an earlier version.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxsta as sta
from jaxsta.storage._save import VERSION

FOLDER = Path(__file__).parent / "files"


def own_system(mass=2.0):
    return sta.System(lambda q, v, p: p * v @ v / 2 + jnp.cos(q[0]), params=mass)


def examples():
    limits = sta.Limits(15, max_velocity=3)
    move = sta.Transfer(sta.systems.pendulum(), 0, 1, limits)
    smooth = sta.shortcut(move, 2, shape=sta.shapes.seventh)
    errors = sta.Ensemble(
        sta.Gaussian(0.01, 0.02),
        params={"m": [0.9, 1, 1.1, 1.2]},
        input_noise=sta.Uniform(0.1),
        noise_hold=0.5,
        key=jax.random.key(7),
    )
    wave = lambda s: s - jnp.sin(2 * np.pi * s) / (2 * np.pi)
    return {
        "own": sta.shortcut(sta.Transfer(own_system(), 0, 1), 2, shape=wave),
        "bang_off_bang": sta.bang_off_bang(
            sta.Transfer(move.system, 0, 1, sta.Limits(max_acceleration=1))
        ),
        "time_optimal": sta.time_optimal(move, intervals=24),
        "fastest": sta.fastest_shortcut(move, degree=7),
        "smooth_shot": sta.SmoothShot(smooth),
        "run": sta.simulate(
            sta.InputTable(move, [0, 1, 2], [0, 9, 8], "linear"), times=5
        ),
        "sweep": sta.sweep(sta.SingleShot(smooth, 0.5, [1, 2, 0.1, 1, 0.1]), errors),
        "summary": sta.sweep(smooth, errors, summary_only=True),
        "tuned": sta.tune(sta.PID(smooth, 30, 1, 5, dt=0.1), errors, iterations=3),
        "sensitivity": sta.sensitivity(smooth),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder = FOLDER / f"version{VERSION}"
    folder.mkdir(parents=True)
    for name, example in examples().items():
        sta.save(folder / f"{name}.sta", example)
