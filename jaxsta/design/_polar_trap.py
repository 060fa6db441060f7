"""The trap of the appendix of Shi, Pan, Ban and Chen, which realises a polar protocol."""

import functools
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._arguments import as_positive, require_float64
from ..mechanics._equations import call_traced, energy, mass_matrix
from ..protocols._base import (
    AbstractProtocol,
    Time,
    as_times,
    at_each_time,
    check_open_loop,
)
from ..simulation._simulate import as_output_times


class PolarTrap(eqx.Module):
    """The trap V = ½ k (θ - φ)² + ½ m ω² (r - r₀)² that exerts a protocol's (τ, f).

    Along the protocol's reference, φ = θ + τ / k and r₀ = r + f / (m ω²).

    Args:
        protocol: an open-loop protocol of a particle in polar coordinates, q = (θ, r),
            whose inputs are its forces, such as one of `systems.r_theta()`.
        k, omega: the angular stiffness and the radial frequency, each positive: a
            number, or a JAX function of time.
    """

    protocol: AbstractProtocol
    k: Any
    omega: Any

    def __init__(self, protocol: AbstractProtocol, k: Any = 5000.0, omega: Any = 10.0):
        check_open_loop(protocol, "PolarTrap")
        transfer = protocol.transfer
        polar = transfer.num_coordinates == 2 and transfer.system.actuation is None
        for q in (transfer.start, transfer.target) if polar else ():
            mass = np.asarray(transfer.system.mass_matrix(q))
            polar &= np.allclose(
                mass / mass[1, 1], np.diag([float(q[1]) ** 2, 1]), 1e-5
            )
        if not polar:
            raise ValueError(
                "`protocol` must move a particle in polar coordinates, with the mass "
                "matrix diag(m r², m) and no `actuation`, as sta.systems.r_theta() does."
            )
        self.protocol = protocol
        for name, x in (("k", k), ("omega", omega)):
            if callable(x):
                times = np.linspace(0, float(protocol.duration), 257)
                as_positive(
                    name,
                    np.min(jax.vmap(functools.partial(call_traced, name, x))(times)),
                )
            setattr(self, name, x if callable(x) else as_positive(name, x))

    def _stiffness(self, t: Time) -> Float[Array, " 2"]:
        transfer = self.protocol.transfer
        mass = mass_matrix(transfer.system, transfer.start, jnp.zeros(2))[1, 1]
        k, omega = (
            jnp.asarray(x(t) if callable(x) else x) for x in (self.k, self.omega)
        )
        return jnp.array([k, mass * omega**2])

    def _centre(self, t: Time, u: Array) -> Float[Array, " 2"]:
        return self.protocol.reference(t)[0] + u / self._stiffness(t)

    def set_points(self, t: Any) -> Float[Array, "*times 2"]:
        """(φ, r₀) at these times."""
        return at_each_time(
            lambda t: self._centre(t, self.protocol.input(t)), as_times(t)
        )

    def flow(self, times: Any = None, *, frame: str = "lab") -> Float[Array, "times 2"]:
        """The lab's (θ, r) at `times`, from Hamilton's equations for the trapped particle.

        In the "rotating" `frame` the angle is θ - φ, and H gains -φ' L_z. The system's
        dissipation, if it has any, acts on the momenta in both. Needs float64.
        """
        if frame not in ("lab", "rotating"):
            raise ValueError(f"`frame` must be 'lab' or 'rotating', not {frame!r}.")
        require_float64("`flow`")
        times = np.asarray(as_output_times(times, self.protocol.duration))
        edges = np.clip(self.protocol.segment_edges(), 0, float(self.protocol.duration))
        nodes = np.unique(np.concatenate([[0.0], times, np.asarray(edges)]))
        return _flow(self, jnp.asarray(nodes), frame == "rotating")[
            np.searchsorted(nodes, times)
        ]


@eqx.filter_jit
def _flow(trap: PolarTrap, nodes: Array, rotating: bool) -> Float[Array, "nodes 2"]:
    protocol, rest = trap.protocol, jnp.zeros(2)
    system, turning = protocol.transfer.system, jnp.array([float(rotating), 0.0])
    centre: Callable = lambda t, segment: trap._centre(
        t, protocol.command(None, t, segment)
    )
    velocity = lambda q, p: jnp.linalg.solve(mass_matrix(system, q, rest), p)

    def field(t: Any, y: tuple, segment: Time) -> tuple:
        set_point, rate = jax.jvp(
            lambda t: centre(t, segment), (t,), (jnp.ones_like(t),)
        )

        def hamiltonian(x: Array, p: Array) -> Array:
            q = x + turning * set_point
            trapped = trap._stiffness(t) @ (q - set_point) ** 2 / 2
            free = p @ velocity(q, p) / 2 + energy(system, q, rest)
            return free + trapped - (turning * rate) @ p

        force, speed = jax.grad(hamiltonian, (0, 1))(*y)
        if (rayleigh := system.rayleigh) is not None:
            q = y[0] + turning * set_point
            dissipation = lambda v: jnp.sum(rayleigh(q, v, system.params))
            force += jax.grad(dissipation)(velocity(q, y[1]))
        return speed, -force

    def cross(state: tuple, span: tuple) -> tuple:
        # The frame is taken up afresh in each interval, as φ jumps where the input does.
        (q, p), segment = state, (span[0] + span[1]) / 2
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Tsit5(),
            span[0],
            span[1],
            None,
            (q - turning * centre(span[0], segment), p),
            segment,
            stepsize_controller=diffrax.PIDController(rtol=1e-11, atol=1e-12),
            max_steps=100_000,
        )
        x, p = jax.tree.map(lambda y: y[0], solution.ys)
        q = x + turning * centre(span[1], segment)
        return (q, p), q

    start = protocol.transfer.start
    return jnp.concatenate(
        [start[None], lax.scan(cross, (start, rest), (nodes[:-1], nodes[1:]))[1]]
    )
