"""Small sweeps whose checkpoint folders are kept, for each version of the format.

When the version rises, run `python -m tests.checkpoint_examples` to add its folders.
Never rewrite those of an earlier version.
"""

import json
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxsta as sta
from jaxsta.simulation import _sweep

FOLDER = Path(__file__).parent / "files"
SIZE, BLOCK = 40, 32


def members(gravity=9.8):
    """A user's system and shape, arrays of members, and the default `tol`."""
    system = sta.System(
        lambda q, v, p: p["m"] * (v @ v / 2 + gravity * jnp.cos(q[0])),
        params={"m": 2.0},
    )
    wave = lambda s: s - jnp.sin(2 * np.pi * s) / (2 * np.pi)
    protocol = sta.shortcut(sta.Transfer(system, 0, 0.5), 2.0, shape=wave)
    steps = np.arange(SIZE) / 256
    return protocol, sta.Ensemble(steps, params={"m": 2 - steps}), {}


def summary(gravity=9.8):
    """A built-in system with feedback, drawn members, and a given `tol`."""
    move = sta.Transfer(sta.systems.pendulum(g=gravity), 0, 1, sta.Limits(30))
    protocol = sta.PID(sta.shortcut(move, 1.0), 30, 1, 5, dt=0.125, feedforward=True)
    ensemble = sta.Ensemble(
        sta.Gaussian(0.05),
        input_noise=sta.Uniform(0.5),
        noise_hold=0.25,
        size=SIZE,
        key=3,
    )
    return protocol, ensemble, {"summary_only": True, "tol": 1e-7}


def designed(gravity=9.8):
    """The shortest duration, whose last digits differ between versions."""
    move = sta.Transfer(sta.systems.pendulum(g=gravity), 0, 1, sta.Limits(30, -5))
    return sta.shortcut(move), sta.Ensemble(np.arange(SIZE) / 256), {}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for example in (members, summary, designed):
        protocol, ensemble, options = example()
        draft = Path(tempfile.mkdtemp())
        with mock.patch.object(_sweep, "_BLOCK", BLOCK):
            sta.sweep(protocol, ensemble, chunk_size=2, checkpoint=draft, **options)
        version = json.loads((draft / "sweep.json").read_text())["version"]
        kept = FOLDER / f"checkpoints{version}"
        shutil.copytree(draft, kept / f"{example.__name__}-finished")
        (draft / "block-00000001.npz").unlink()
        shutil.copytree(draft, kept / f"{example.__name__}-half")
