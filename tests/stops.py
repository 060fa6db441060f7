"""A particle between a floor and a ceiling, and moves of it."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsta as sta

G = 9.81


def lagrangian(q, v, p):
    return p["m"] * (v[0] ** 2 / 2 - p["g"] * q[0] - (p["omega"] * q[0]) ** 2 / 2)


def particle(restitution=0.8, g=G, omega=0.0, floor=0.0, ceiling=1e30, m=1.0):
    """One system for many tests, which so share its compiled code."""
    return sta.System(
        lagrangian,
        params={"m": m, "g": g, "omega": omega, "walls": jnp.array([floor, ceiling])},
        gaps=lambda q, p: (q[0] - p["walls"]) * jnp.array([1, -1]),
        restitution=restitution,
    )


def left_alone(system, start, duration, velocity=0.0):
    move = sta.Transfer(system, start, start, start_velocity=velocity)
    return sta.InputTable(move, [0, duration], np.zeros((1, move.num_inputs)))


class Dropped(sta.AbstractProtocol):
    """Quicker to compile than a table, which also replays itself."""

    transfer: sta.Transfer
    duration: jax.Array

    def input(self, t):
        return jnp.zeros((*jnp.shape(t), self.transfer.num_inputs))

    def reference(self, t):
        rest = jnp.zeros((*jnp.shape(t), self.transfer.num_coordinates))
        return self.transfer.start + rest, rest, rest


def lift(restitution=0.5):
    """Up to just under a ceiling."""
    move = sta.Transfer(particle(restitution, ceiling=1.001), 0.5, 1)
    return sta.shortcut(move, 1.0)
