"""A plant is all that the integrators, the optimisers and LQR know of a system.

It obeys r(t, x, dx/dt, u) = 0, where the positions' rates are the velocities. `plant_of` builds
it from its parts, each of which owns some entries of the state.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox import AbstractVar
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from ._equations import (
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
from ._sticking import holding_forces
from .model._drive import lags
from .model._dynamics import AbstractDynamics


class State(NamedTuple):
    """The state of a plant holds arrays, or in the integrators their `Scalars`."""

    position: Any
    velocity: Any
    # Further first-order states, by name.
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

    def initial_auxiliary(self, holding: Callable[[], Input]) -> dict[str, Array]:
        """Give the further states at the start. `holding()` is the input that holds that."""
        return {}

    def auxiliary_tolerance(
        self, t: Time, state: State, tolerance: Phase
    ) -> dict[str, Array]:
        """Give a step's tolerance for those further states that the motion's error would miss."""
        return {}

    def at(self, **moment: Any) -> "AbstractPlant":
        return dataclasses.replace(self, system=self.system._at(**moment))


class Mechanism(AbstractPlant):
    """This plant is Lagrange's equations. It solves them in scalars if it should `unroll`."""

    system: AbstractDynamics
    unroll: bool = eqx.field(static=True)

    def rate(self, t: Time, state: State, u: Input) -> Rate:
        system = self.system._at(time=t)
        return Rate(acceleration(system, *state.phase, u, unroll=self.unroll))

    def residual(self, t: Time, state: State, rate: Rate, u: Input) -> Rate:
        system = self.system._at(time=t, velocity=state.velocity)
        needed = inverse_dynamics(system, *state.phase, rate.acceleration)
        return Rate(needed - applied_force(system, state.position, u))

    def mass_and_damping(self, t: Time, state: State, u: Input) -> tuple[Array, Array]:
        arguments = self.system._at(time=t), *state.phase
        return mass_matrix(*arguments), damping_matrix(*arguments)


class InContact(AbstractPlant):
    """This plant keeps the gaps of its mode "closed" so, and the contacts of no slip stuck,
    whatever force that takes.

    Its auxiliary states are the first two integrals of each gap's reaction; and the first moment
    and the integral of each contact's reaction or slip speed. So a step also tells how those went
    between its ends.
    """

    system: AbstractDynamics

    def rate(self, t: Time, state: State, u: Input) -> Rate:
        at = self.system._at(time=t), *state.phase, u, state.mode.get("closed")
        a, signals = holding_forces(*at).as_signals()
        (reaction, friction), rates = lax.stop_gradient(signals), {}
        if reaction is not None:
            rates["reaction"] = state.auxiliary["reaction"][1], reaction
        if (
            friction is not None
        ):  # No stage reads these, so a step need not sum them for each.
            rates["friction"] = (
                lax.stop_gradient(t - state.mode["since"]) * friction,
                friction,
            )
        return Rate(a, rates)

    @staticmethod
    def entered(t: Time, state: State, closed: Any, slip: Any) -> State:
        """Give the state of this plant. One of `closed` and `slip` may be None."""
        zeros = jax.tree.map(jnp.zeros_like, {"reaction": closed, "friction": slip})
        own = {name: (x, x) for name, x in zeros.items() if x is not None}
        mode = {"closed": closed, "since": None if slip is None else t}
        return State(*state.phase, state.auxiliary | own, mode)

    @staticmethod
    def left(state: State) -> tuple[State, dict[str, Any]]:
        """Undo `entered`, and give each signal's two integrals."""
        rest = dict(state.auxiliary)
        integrals = {x: rest.pop(x, None) for x in ("reaction", "friction")}
        return State(*state.phase, rest), integrals


class Lag(AbstractPlant):
    """This part passes the input through a first-order lag, whose state is "delivered"."""

    inner: AbstractPlant

    system = property(lambda self: self.inner.system)  # pyright: ignore[reportAssignmentType]

    def at(self, **moment: Any) -> "Lag":
        return Lag(self.inner.at(**moment))  # pyright: ignore[reportCallIssue]

    def _lags(self, t: Time, u: Input) -> Input:
        return lags(self.system._at(time=t), len(u))

    def delivered(self, t: Time, state: State, u: Input) -> tuple[Input, Input]:
        """Return what the mechanism feels, and its rate. With no lag, that is the command."""
        lag, w = self._lags(t, u), state.auxiliary["delivered"]
        per_lag = jnp.where(lag > 0, 1 / jnp.where(lag > 0, lag, 1.0), 0.0)
        felt, noise = jnp.where(lag > 0, w, u), self.system._moment.get("noise")
        return felt if noise is None else felt + noise, (u - w) * per_lag

    def rate(self, t: Time, state: State, u: Input) -> Rate:
        felt, rate = self.delivered(t, state, u)
        inner = self.inner.at(rate=rate).rate(t, state, felt)
        return inner._replace(auxiliary=inner.auxiliary | {"delivered": rate})

    def residual(self, t: Time, state: State, rate: Rate, u: Input) -> Rate:
        felt, own = self.delivered(t, state, u)
        others = dict(rate.auxiliary)
        miss = others.pop("delivered") - own
        inner = self.inner.at(rate=own)
        found = inner.residual(t, state, Rate(rate.acceleration, others), felt)
        return found._replace(auxiliary=found.auxiliary | {"delivered": miss})

    def mass_and_damping(self, t: Time, state: State, u: Input) -> tuple[Array, Array]:
        if not isinstance(self.inner, Mechanism):
            return super().mass_and_damping(t, state, u)
        lag, (mass, damping) = (
            self._lags(t, u),
            self.inner.mass_and_damping(t, state, u),
        )
        per_lag = jnp.diag(jnp.where(lag > 0, 1 / jnp.where(lag > 0, lag, 1.0), 0.0))
        return block_diag(mass, jnp.eye(len(u))), block_diag(damping, per_lag)

    def initial_auxiliary(self, holding: Callable[[], Input]) -> dict[str, Array]:
        return {"delivered": holding()}

    def auxiliary_tolerance(
        self, t: Time, state: State, tolerance: Phase
    ) -> dict[str, Array]:
        """An error in the delivered input pushes the mechanism for about one lag."""
        w, system = state.auxiliary["delivered"], self.system._at(time=t)
        slopes = jax.jacfwd(acceleration, 3)(system, *state.phase, w, unroll=True)
        kicks = jnp.abs(slopes) * self._lags(t, w)[None]
        return {"delivered": jnp.min(tolerance[1][:, None] / kicks, axis=0)}


def plant_of(
    system: AbstractDynamics, *, in_contact: bool = False, unroll: bool = True
) -> AbstractPlant:
    """Compose a system's plant: the mechanism or its contacts, and around that its other parts."""
    plant = InContact(system) if in_contact else Mechanism(system, unroll)
    return functools.reduce(lambda inner, part: part(inner), system._parts(), plant)


def rate_of(plant: AbstractPlant, t: Time, state: State, u: Input) -> Rate:
    return plant.rate(t, state, u)


def required_force(plant: AbstractPlant, t: Time, state: State, a: Vector) -> Vector:
    """Work out the inverse dynamics of a plant whose inputs are its forces."""
    return plant.residual(t, state, Rate(a), jnp.zeros_like(a)).acceleration


def delivered_by(
    plant: AbstractPlant, t: Time, state: State, u: Input
) -> tuple[Input, Any]:
    """Return the input that the mechanism feels, and its rate if it lags."""
    return plant.delivered(t, state, u) if isinstance(plant, Lag) else (u, None)


def linearised(
    system: AbstractDynamics,
    t: Time,
    phase: Phase,
    u: Input,
    delivered: Input | None = None,
) -> tuple[Float[Array, "states states"], Float[Array, "states inputs"]]:
    """Linearise a system's plant to dx/dt = A x + B u, for x = (q, v) and any further states.

    Those rest on `u`, unless the input that is `delivered` is given.
    """
    plant = plant_of(system, unroll=False)
    further = plant.initial_auxiliary(lambda: u if delivered is None else delivered)
    x, unravel = ravel_pytree((*phase, further))

    def rates(x: Array, u: Input) -> Array:
        state = State(*unravel(x))
        return ravel_pytree((state.velocity, plant.rate(t, state, u)))[0]

    return jax.jacfwd(rates, (0, 1))(x, u)
