"""The sweeps that the benchmarks share, in JAX's present float type."""

from types import SimpleNamespace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsta as sta
from benchmarks.cases import arms

REACH, SPREAD = np.array([np.pi / 1800, 0.01]), np.array([10, 10 / 3])
LINKS_START, LINKS_DURATION = np.array([-1.0, 0.5, 0.3]), 1.5
ARM_DURATION = 0.8
TITLES = {
    "a": "the paper's initial errors",
    "b": "input noise with 1,000 holds",
    "c": "PID with measurement noise, 254 samples",
    "d": "a three-link arm with 2 % errors in its masses",
    "white": "an atom in a moving trap, with white noise on its centre",
    "coloured": "the same with coloured noise",
    "arm": "a UR5 with errors in its masses, or a six-joint arm built in code",
}

# Rubidium, moved in ten periods of its trap. Either noise heats it by about half a quantum.
ATOM = SimpleNamespace(m=1.443e-25, omega=2 * np.pi * 1e5)
TRIP = SimpleNamespace(distance=1e-5, duration=1e-4)
DENSITY, STD, CORRELATION_TIME = 3e-23, 4.5e-9, 2e-6


class Workload(NamedTuple):
    protocol: sta.AbstractProtocol
    ensemble: sta.Ensemble


def seventh(is_limited: bool = True) -> sta.Shortcut:
    limits = sta.Limits([600, 150]) if is_limited else None
    move = sta.Transfer(sta.systems.r_theta(), [0, 1], [np.pi / 4, 4], limits)
    return sta.shortcut(move, 2.535, shape=sta.shapes.seventh)


class Fading(sta.AbstractFeedback):
    """This pushes against the initial error, with a force that fades to 0."""

    protocol: sta.AbstractProtocol

    def sample_times(self) -> jax.Array:
        return jnp.zeros(1)

    def initial_state(self) -> jax.Array:
        return jnp.zeros(2)

    def update(self, state, t, q, v) -> jax.Array:
        return 1e3 * (self.transfer.start - q)

    def command(self, state, t, segment) -> jax.Array:
        return self.nominal(t, segment) + state * (1 - t / self.duration)


def saturating(name: str, size: int, is_limited: bool = True) -> Workload:
    """Every member's command passes a limit of the paper's arm, at times of its own."""
    smooth, corners = seventh(is_limited), ([-0.04, -0.02], [-0.02, -0.01])
    protocol = (
        sta.LQR(smooth, [1e7, 1e7, 1e4, 1e4], 1e-2, dt=0.01)
        if name == "LQR"
        else Fading(smooth)
    )
    errors = np.random.default_rng(0).uniform(*corners, (size, 2))
    return Workload(protocol, sta.Ensemble(errors))


def arm(name: str = "UR5") -> sta.Shortcut:
    move = arms.MOVES[name]
    if arms.can_read_examples():
        system = sta.load_urdf(
            arms.example(move.file), locked=move.locked, dry_friction=False
        ).system
    else:
        system = arms.six_joints()
    return sta.shortcut(sta.Transfer(system, move.start, move.target), ARM_DURATION)


def arm_with_errors(size: int, name: str = "UR5") -> Workload:
    masses = np.asarray((smooth := arm(name)).transfer.system.params["mass"])
    errors = sta.Ensemble(params={"mass": sta.Uniform(0.02 * masses)}, size=size)
    return Workload(smooth, errors)


def bouncing(size: int) -> Workload:
    """Most members of an oscillator are quick enough to strike a wall."""
    system = sta.System(
        lambda q, v, p: (v @ v - q @ q) / 2, gaps=lambda q, p: q + 0.5, restitution=0.5
    )
    rest = sta.InputTable(sta.Transfer(system, 0, 0), [0, 4], [0])
    return Workload(rest, sta.Ensemble(velocity_error=sta.Uniform(2.0), size=size))


def workload(name: str, size: int) -> Workload:
    """Every error is drawn, so the ensemble takes no memory."""
    if name in ("white", "coloured"):
        move = sta.Transfer(sta.systems.moving_trap(**vars(ATOM)), 0, TRIP.distance)
        noise = sta.ColoredNoise(STD, CORRELATION_TIME)
        noise = sta.WhiteNoise(DENSITY) if name == "white" else noise
        errors = sta.Ensemble(input_noise=noise, size=size)
        return Workload(sta.shortcut(move, TRIP.duration), errors)
    if name == "arm":
        return arm_with_errors(size)
    if name == "d":
        move = sta.Transfer(sta.systems.n_link(3), LINKS_START, [-0.2, -0.4, 0.8])
        masses = sta.Ensemble(params={"m": sta.Uniform(0.02)}, size=size)
        return Workload(sta.shortcut(move, LINKS_DURATION), masses)
    smooth = seventh()
    errors = {
        "a": {"position_error": sta.Uniform(REACH)},
        "b": {"input_noise": sta.Gaussian(SPREAD, clip=3 * SPREAD)},
        "c": {"measurement_noise": sta.Uniform(REACH / 2)},
    }
    protocol = sta.PID(smooth, 2.1e4, 1.5e4, 70, dt=0.01) if name == "c" else smooth
    return Workload(protocol, sta.Ensemble(**errors[name], size=size))
