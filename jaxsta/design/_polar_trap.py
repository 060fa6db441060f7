"""This module provides the trap of the appendix of Shi, Pan, Ban and Chen, which realises a polar
protocol.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._arguments import as_positive, float_type, require_float64
from .._module import AbstractValue
from ..compiler._cache import compiled
from ..compiler._function import Function, call_traced
from ..mechanics._equations import Time, drag, energy, inertia, mass_matrix, solve_mass
from ..mechanics._transfer import end_states
from ..mechanics.model._drive import has_drive
from ..protocols._base import AbstractProtocol, as_times, at_each_time
from ..protocols._checks import check_open_loop
from ..protocols._kept import kept
from ..simulation._simulate import as_output_times
from ..simulation.integration import integrate

# Of each adaptive step, as a fraction of the particle's radius, angle and momenta.
_ACCURACY = 1e-12


class PolarTrap(AbstractValue):
    r"""This is the trap that exerts a protocol's (τ, f).

    $$V = \frac{k}{2} (θ - φ)^2 + \frac{m ω^2}{2} (r - r_0)^2$$

    Along the protocol's reference, $φ = θ + τ / k$ and $r_0 = r + f / (m ω^2)$.

    Args:
        protocol: an open-loop protocol of a particle in polar coordinates, q = (θ, r),
            whose inputs are its forces, such as one of `systems.r_theta()`.
        k, omega: the angular stiffness and the radial frequency, each positive: a
            number, or a JAX function of time.
    """

    protocol: AbstractProtocol
    _k: Any
    _omega: Any

    def __init__(self, protocol: AbstractProtocol, k: Any = 5000.0, omega: Any = 10.0):
        check_open_loop(protocol, "PolarTrap")
        transfer = protocol.transfer
        if has_drive(transfer.system) or transfer.system._has("schedule"):
            raise ValueError(
                "A PolarTrap takes the protocol's inputs for forces on a constant mass, but its "
                "system has a `drive` or a `schedule`. Design the move without them."
            )
        polar = transfer.num_coordinates == 2 and transfer.system.actuation is None
        for q in (transfer.start, transfer.target) if polar else ():
            mass = np.asarray(transfer.system.mass_matrix(q))
            root = np.array([float(q[1]), 1]) * np.sqrt(mass[1, 1])
            polar &= np.allclose(mass / np.outer(root, root), np.eye(2))
        if not polar:
            raise ValueError(
                "`protocol` must move a particle in polar coordinates, with the mass "
                "matrix diag(m r², m) and no `actuation`, as sta.systems.r_theta() does."
            )
        self.protocol = protocol
        for name, x in (("k", k), ("omega", omega)):
            if callable(x):
                x = Function.of(x).used_on(np.zeros((), float_type()))
                times = np.linspace(0, float(protocol.duration), 257)
                as_positive(
                    name,
                    np.min(jax.vmap(functools.partial(call_traced, name, x))(times)),
                )
            setattr(self, f"_{name}", x if callable(x) else as_positive(name, x))

    @property
    def k(self) -> Any:
        return self._k.original if isinstance(self._k, Function) else self._k

    @property
    def omega(self) -> Any:
        return (
            self._omega.original if isinstance(self._omega, Function) else self._omega
        )

    def _stiffness(self, t: Time) -> Float[Array, " 2"]:
        transfer = self.protocol.transfer
        mass = mass_matrix(transfer.system, transfer.start, jnp.zeros(2))[1, 1]
        k, omega = (
            jnp.asarray(x(t) if callable(x) else x) for x in (self._k, self._omega)
        )
        return jnp.array([k, mass * omega**2])

    def _centre(self, t: Time, u: Array) -> Float[Array, " 2"]:
        return self.protocol.reference(t)[0] + u / self._stiffness(t)

    def set_points(self, t: Any) -> Float[Array, "*times 2"]:
        """Return (φ, r₀) at these times."""
        return at_each_time(
            lambda t: self._centre(t, self.protocol.input(t)), as_times(t)
        )

    def flow(self, times: Any = None, *, frame: str = "lab") -> Float[Array, "times 2"]:
        """Return the lab's (θ, r) at `times`, from Hamilton's equations for the trapped particle.

        In the "rotating" `frame` the angle is θ - φ, and H gains $-φ' L_z$. The system's
        dissipation, if it has any, acts on the momenta in both. Needs float64.
        """
        if frame not in ("lab", "rotating"):
            raise ValueError(f"`frame` must be 'lab' or 'rotating', not {frame!r}.")
        require_float64("`flow`")
        times = np.asarray(as_output_times(times, self.protocol.duration))
        edges = np.clip(self.protocol.segment_edges(), 0, float(self.protocol.duration))
        nodes = np.unique(np.concatenate([[0.0], times, np.asarray(edges)]))
        trap = eqx.tree_at(lambda x: x.protocol, self, kept(self.protocol))
        return _flow(trap, nodes, rotating=frame == "rotating")[
            np.searchsorted(nodes, times)
        ]


@compiled("rotating", small=True)
def _flow(trap: PolarTrap, nodes: Array, *, rotating: bool) -> Float[Array, "nodes 2"]:
    protocol, rest = trap.protocol, jnp.zeros(2)
    system, turning = protocol.transfer.system, jnp.array([float(rotating), 0.0])
    centre: Callable = lambda t, segment: trap._centre(
        t, protocol.command(None, t, segment)
    )
    velocity = lambda q, p: solve_mass(mass_matrix(system, q, rest), p)

    def field(t: Any, y: Array, segment: Time) -> Array:
        set_point, rate = jax.jvp(
            lambda t: centre(t, segment), (t,), (jnp.ones_like(t),)
        )

        def hamiltonian(x: Array, p: Array) -> Array:
            q = x + turning * set_point
            trapped = trap._stiffness(t) @ (q - set_point) ** 2 / 2
            free = p @ velocity(q, p) / 2 + energy(system, q, rest)
            return free + trapped - (turning * rate) @ p

        force, speed = jax.grad(hamiltonian, (0, 1))(*y)
        q = y[0] + turning * set_point
        return jnp.stack([speed, -force - drag(system, q, velocity(q, y[1]))])

    def cross(state: tuple, span: tuple) -> tuple:
        # The frame is taken up afresh in each interval, as φ jumps where the input does.
        (q, p), segment, length = state, (span[0] + span[1]) / 2, span[1] - span[0]
        size = jnp.array([1.0, jnp.abs(q[1])])
        momentum = inertia(system, q) * size / protocol.duration
        x, p = integrate(
            lambda s, y: length * field(span[0] + s * length, y, segment),
            jnp.stack([q - turning * centre(span[0], segment), p]),
            _ACCURACY * jnp.stack([size, momentum]),
        )
        q = x + turning * centre(span[1], segment)
        return (q, p), q

    start, speed = end_states(protocol.transfer)[0]
    first = start, inertia(system, start) * speed
    return jnp.concatenate(
        [start[None], lax.scan(cross, first, (nodes[:-1], nodes[1:]))[1]]
    )
