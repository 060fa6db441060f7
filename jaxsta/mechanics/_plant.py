"""A plant is all that the integrators, the optimisers and LQR know of a system.

It obeys r(t, x, dx/dt, u) = 0, where the positions' rates are the velocities. `plant_of` builds
it from its parts, each of which owns some entries of the state.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox import AbstractVar
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ._contact import contact_problem, held
from ._equations import (
    AbstractDynamics,
    Input,
    Phase,
    Time,
    Vector,
    acceleration,
    applied_force,
    damping_matrix,
    inverse_dynamics,
    mass_matrix,
)
from ._transfer import Transfer


class State(NamedTuple):
    """The state of a plant holds arrays, or in the integrators their `Scalars`."""

    position: Any
    velocity: Any
    # Further first-order states, by name. They do not count in the control of a step's error.
    auxiliary: dict[str, Any] = {}
    # The discrete mode, by name, which stays as it is during a step.
    mode: dict[str, Any] = {}

    @property
    def phase(self) -> tuple[Any, Any]:
        return self.position, self.velocity

    @property
    def continuous(self) -> tuple[Any, Any, dict]:
        return self.position, self.velocity, self.auxiliary

    def with_continuous(self, q: Any, v: Any, auxiliary: dict) -> "State":
        return State(q, v, auxiliary, self.mode)

    def moved_to(self, q: Any, v: Any) -> "State":
        return self._replace(position=q, velocity=v)

    def unravelled(self) -> tuple[Array, Callable[[Vector, Array], "State"]]:
        """Give the first-order states as one vector, and the state for any q and such vector."""
        flat, unravel = ravel_pytree((self.velocity, self.auxiliary))
        return flat, lambda q, w: self.with_continuous(q, *unravel(w))


class Rate(NamedTuple):
    """These are the rates of the velocity and of the auxiliary states, or their residuals."""

    acceleration: Any
    auxiliary: dict[str, Any] = {}


class AbstractPlant(eqx.Module):
    """A plant needs only an explicit `rate`. One that is cheaper implicitly gives its
    `residual`.
    """

    system: AbstractVar[AbstractDynamics]

    @abc.abstractmethod
    def rate(self, t: Time, state: State, u: Input) -> Rate: ...

    def residual(self, t: Time, state: State, rate: Rate, u: Input) -> Rate:
        return jax.tree.map(jnp.subtract, rate, self.rate(t, state, u))

    def mass_and_damping(self, t: Time, state: State, u: Input) -> tuple[Array, Array]:
        """Approximate, for Newton's method, the residual's Jacobians in the rate and in the
        first-order states. Both must be symmetric.
        """
        flat, at = state.unravelled()
        rate = lambda w: ravel_pytree(self.rate(t, at(state.position, w), u))[0]
        return jnp.eye(len(flat)), -jnp.diag(jnp.diag(jax.jacfwd(rate)(flat)))

    def initial_auxiliary(self, transfer: Transfer) -> dict[str, Array]:
        return {}


class Mechanism(AbstractPlant):
    """This plant is Lagrange's equations. It solves them in scalars if it should `unroll`."""

    system: AbstractDynamics
    unroll: bool = eqx.field(static=True)

    def rate(self, t: Time, state: State, u: Input) -> Rate:
        return Rate(acceleration(self.system, *state.phase, u, unroll=self.unroll))

    def residual(self, t: Time, state: State, rate: Rate, u: Input) -> Rate:
        needed = inverse_dynamics(self.system, *state.phase, rate.acceleration)
        return Rate(needed - applied_force(self.system, state.position, u))

    def mass_and_damping(self, t: Time, state: State, u: Input) -> tuple[Array, Array]:
        arguments = self.system, *state.phase
        return mass_matrix(*arguments), damping_matrix(*arguments)


class OnStops(AbstractPlant):
    """This plant keeps the gaps of its mode "closed" so, whether that takes a push or a pull.

    Its auxiliary states are the first two integrals of each contact's reaction, so that a step
    also tells how that went between its ends.
    """

    system: AbstractDynamics

    def rate(self, t: Time, state: State, u: Input) -> Rate:
        found = contact_problem(self.system, *state.phase, u)
        a, contact_force = held(found, state.mode["closed"])
        reaction = lax.stop_gradient(contact_force * jnp.diag(found.delassus))
        return Rate(a, {"reaction": (state.auxiliary["reaction"][1], reaction)})

    @staticmethod
    def entered(state: State, closed: Any) -> State:
        zeros = jax.tree.map(jnp.zeros_like, closed)
        auxiliary = state.auxiliary | {"reaction": (zeros, zeros)}
        return State(*state.phase, auxiliary, state.mode | {"closed": closed})

    @staticmethod
    def left(state: State) -> tuple[State, Any]:
        """Undo `entered`, and give the reaction's second and first integrals."""
        auxiliary, mode = dict(state.auxiliary), dict(state.mode)
        del mode["closed"]
        integrals = auxiliary.pop("reaction")
        return State(*state.phase, auxiliary, mode), integrals


def plant_of(
    system: AbstractDynamics, *, on_stops: bool = False, unroll: bool = True
) -> AbstractPlant:
    """Compose a system's plant: the mechanism or its contacts, and around that its other parts."""
    plant = OnStops(system) if on_stops else Mechanism(system, unroll)
    return functools.reduce(lambda inner, part: part(inner), system._parts(), plant)


def rate_of(plant: AbstractPlant, t: Time, state: State, u: Input) -> Rate:
    return plant.rate(t, state, u)


def required_force(plant: AbstractPlant, t: Time, state: State, a: Vector) -> Vector:
    """Work out the inverse dynamics of a plant whose inputs are its forces."""
    return plant.residual(t, state, Rate(a), jnp.zeros_like(a)).acceleration


def linearised(
    system: AbstractDynamics, t: Time, phase: Phase, u: Input
) -> tuple[Float[Array, "states states"], Float[Array, "states inputs"]]:
    """Linearise a system's plant to dx/dt = A x + B u, for x = (q, v)."""
    plant = plant_of(system, unroll=False)
    rates = lambda x, u: jnp.append(x[1], plant.rate(t, State(*x), u).acceleration)
    by_state, by_input = jax.jacfwd(rates, (0, 1))(phase, u)
    return by_state.reshape(phase.size, phase.size), by_input
