"""An object of every class that a file can hold, and sweeps to keep checkpoints of.

At a release that changes either format, `python -m tests.storage.examples` stores what that
release writes in tests/files. Never rewrite the files of an earlier release.
"""

import json
import shutil
import tempfile
import zipfile
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxsta as sta
from jaxsta.simulation import _sweep

FILES = Path(__file__).parents[1] / "files"
SIZE, BLOCK = 40, 32


def own_system(mass=2.0):
    return sta.System(lambda q, v, p: p * v @ v / 2 + jnp.cos(q[0]), params=mass)


def wave(s):
    return s - jnp.sin(2 * np.pi * s) / (2 * np.pi)


class Offset(sta.AbstractFeedback):
    protocol: sta.AbstractProtocol
    offset: float

    def command(self, state, t, segment):
        return self.nominal(t, segment) + self.offset


def cup():
    """A bead in a well, beside a wall."""
    return sta.System(
        lambda q, v, p: (v @ v - p["k"] * q @ q) / 2,
        lambda q, v, p: v @ v / 16,
        params={"k": 4.0},
        trapped=lambda q, v, u, p: jnp.abs(v[0]) < 0.25,
        gaps=lambda q, p: q + 1,
        restitution=0.5,
    )


def speed_limit():
    return sta.Limits(15, min_velocity=-1, path=lambda q, v, p: v - 3)


def robot():
    return sta.load_urdf(FILES / "arm.urdf")


def needs(name):
    """Give the user's code that `load` needs for the example of this name."""
    if name == "robot":
        return {"system": robot().system}
    if name == "heated":
        return {"system": cup(), "limits": speed_limit()}
    return {"system": own_system(), "classes": [Offset]} if name == "own" else {}


def of_the_first_release():
    move = sta.Transfer(sta.systems.pendulum(), 0, 1, sta.Limits(15, max_velocity=3))
    smooth = sta.shortcut(move, 2, shape=sta.shapes.seventh)
    errors = sta.Ensemble(
        sta.Gaussian(0.01, clip=0.02),
        params={"m": [0.9, 1, 1.1, 1.2]},
        input_noise=sta.Uniform(0.1),
        noise_hold=0.5,
        key=jax.random.key(7),
    )
    own = sta.shortcut(sta.Transfer(own_system(), 0, 1), 2, shape=wave)
    table = sta.InputTable(move, [0, 1, 2], [0, 9, 8], "linear")
    return {
        "own": Offset(own, 0.25),
        "bang_off_bang": sta.bang_off_bang(
            sta.Transfer(move.system, 0, 1, sta.Limits(max_acceleration=1))
        ),
        "time_optimal": sta.time_optimal(move, intervals=24),
        "fastest": sta.fastest_shortcut(move, degree=7),
        "smooth_shot": sta.SmoothShot(smooth),
        "run": sta.simulate(table, times=5),
        "sweep": sta.sweep(sta.SingleShot(smooth, 0.5, [1, 2, 0.1, 1, 0.1]), errors),
        "summary": sta.sweep(smooth, errors, summary_only=True),
        "tuned": sta.tune(sta.PID(smooth, 30, 1, 5, dt=0.1), errors, iterations=3),
        "sensitivity": sta.sensitivity(smooth),
        "linearization": move.system.linearize([0.5]),
    }


def of_the_second_release():
    swing = sta.Transfer(sta.systems.pendulum(), 0, 1)
    crane = sta.Transfer(sta.systems.crane(), [0, 0], [1, 0])
    arm = robot()
    limits = sta.Limits([5, 12], [-5, 0], max_acceleration=1)
    beam = sta.Transfer(
        sta.systems.tweezer(1, 1), 0, 1, limits, start_input=[0, 9], target_input=[1, 9]
    )
    noises = sta.Ensemble(
        input_noise=sta.MeasuredNoise([0, 1, 2], [1e-4, 2e-4, 0]),
        params_noise={"g": sta.ColoredNoise(0.01, 0.5)},
        size=2,
    )
    protocol, ensemble, options = cooled(sta.LQR(bead(), 1, 1, dt=0.25))
    return {
        "optimal": sta.optimal(swing, 1.5, intervals=12, starts=8),
        "underactuated": sta.shortcut(crane, 4.0),
        "overactuated": sta.fastest_shortcut(beam, degree=6, starts=1),
        "robot": sta.time_optimal(
            sta.Transfer(arm.system, [0, 0, 0], [1, -0.5, 0.5], arm.limits), starts=8
        ),
        "noises": noises,
        "heated": sta.sweep(protocol, ensemble, **options),
        "batch": jax.vmap(
            lambda m: sta.shortcut(sta.Transfer(sta.systems.pendulum(m), 0, 1), 2.0)
        )(np.array([1.0, 2.0])),
    }


def stored(name, version):
    return sta.load(FILES / f"version{version}" / f"{name}.sta", **needs(name))


def plain(x):
    is_key = jax.dtypes.issubdtype(jnp.result_type(x), jax.dtypes.prng_key)
    return jax.random.key_data(x) if is_key else x


def members(gravity=9.8):
    """A user's system and shape, arrays of members, and the default `tol`."""
    system = sta.System(
        lambda q, v, p: p["m"] * (v @ v / 2 + gravity * jnp.cos(q[0])),
        params={"m": 2.0},
    )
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


def bead():
    return sta.shortcut(sta.Transfer(cup(), 0, 1, speed_limit()), 2.0)


def heated(protocol=None, energy=2.0**-4):
    """A saved controller, stops, two noises, settling, and a start too warm for its trap."""
    ensemble = sta.Ensemble(
        input_noise=sta.WhiteNoise(2.0**-10),
        params_noise={"k": sta.Uniform(0.125)},
        thermal_energy=energy,
        size=SIZE,
    )
    return protocol or stored("heated", 2).protocol, ensemble, {"settle": 0.5}


def cooled(protocol=None):
    """The same, with a start that is bound."""
    return heated(protocol, 2.0**-12)


def cooled_count():
    """The same as a summary, which counts the trapped members."""
    protocol, ensemble, options = cooled()
    return protocol, ensemble, options | {"summary_only": True}


def one_member(protocol):
    return sta.Ensemble(np.zeros((1, protocol.transfer.num_coordinates)))


def saved_protocols(version):
    for path in sorted(FILES.glob(f"version{version}/*.sta")):
        found = stored(path.stem, version)
        if not isinstance(found, sta.AbstractProtocol):
            found = getattr(found, "protocol", None)
        if found is not None and not np.ndim(found.duration):
            yield path.stem, found


def store_files(objects):
    for name, example in objects.items():
        sta.save(draft := Path(tempfile.mkdtemp(), f"{name}.sta"), example)
        with zipfile.ZipFile(draft) as archive:
            version = json.loads(archive.read("header.json"))["version"]
        (folder := FILES / f"version{version}").mkdir(exist_ok=True)
        shutil.copy(draft, folder)
    return version


def checkpoint_of(protocol, ensemble, **options):
    sta.sweep(protocol, ensemble, checkpoint=(draft := tempfile.mkdtemp()), **options)
    return draft, json.loads(Path(draft, "sweep.json").read_text())


def store_checkpoints(sweeps, file_version):
    for example in sweeps:
        protocol, ensemble, options = example()
        draft, header = checkpoint_of(protocol, ensemble, chunk_size=2, **options)
        folder = FILES / f"checkpoints{header['version']}"
        shutil.copytree(draft, folder / example.__name__)
    # Each saved protocol's digest shows that its checkpoints would be recognised.
    digests = {
        name: checkpoint_of(protocol, one_member(protocol))[1]["digest"]
        for name, protocol in saved_protocols(file_version)
    }
    (folder / "digests.json").write_text(json.dumps(digests, indent=1) + "\n")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    version = store_files(of_the_first_release() | of_the_second_release())
    with mock.patch.object(_sweep, "_block_size", lambda *_: BLOCK):
        store_checkpoints((members, summary, designed, cooled, cooled_count), version)
