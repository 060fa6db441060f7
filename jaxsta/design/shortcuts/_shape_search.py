"""Optimise a polynomial for each coordinate: for duration, effort or robustness."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._status import Status
from ...compiler._backend import Backend
from ...compiler._cache import compiled
from ...mechanics._actuation import is_affine
from ...mechanics._scales import Scales, natural_length, natural_scales, time_scales
from ...mechanics._transfer import Transfer, is_no_move
from ...mechanics.model._params import named_parameters
from ...protocols._inverse import Shortcut
from ...simulation._quick import quick_run
from ...simulation.ensembles import given_members
from ...solvers._dense import Dense
from ...solvers._interior_point import minimise
from .._insensitivity import directions, parameter_units
from ._duration import shortest_duration
from ._effort import Effort
from ._ensemble_loss import EnsembleLoss, unclipped
from ._polynomials import (
    Coefficients,
    Sampled,
    as_shortcut,
    best_that_passes,
    first_coefficients,
    fixed_gauge,
    sample,
)

# Weighs the objective against the barrier, which has a term for every sample point.
_WEIGHT = 100.0
# Bounds on the duration, and on each coefficient, in natural units. They only stop a runaway.
_SHORTEST, _LONGEST, _WIDEST = 1e-3, 1e3, 30.0
# A weak pull on the spare inputs' coefficients, which often change nothing.
_CALM = 1e-4
# Of the move's size, for a change of a parameter that would upset a plain move by that size.
_INSENSITIVE = 1e-6
# An insensitive move is first tried over this many radians of the system's quickest motion.
_RADIANS = 4.0


@dataclasses.dataclass
class _Shapes:
    """The variables are the coefficients, in natural units."""

    transfer: Transfer
    scales: Scales
    terms: int
    insensitive: tuple[str, ...]
    # RK4's, for the derivatives in those parameters.
    steps: int
    backend: Backend

    def __post_init__(self) -> None:
        transfer, time = self.transfer, self.scales.time
        self.gauge = fixed_gauge(transfer, time)
        self.straight = Coefficients.none(transfer, self.terms)
        if self.insensitive:
            quintic = as_shortcut(transfer, self.straight, time)
            times = time * np.linspace(0, 1, 17)
            motion = *quintic.reference(times)[:2], quintic.input(times)
            self.units = parameter_units(
                transfer.system, self.insensitive, self.scales, *motion
            )

    def coefficients(self, z: Array) -> Coefficients:
        motion, inputs = self.straight
        own, spare = jnp.split(z, [motion.size])
        return Coefficients(
            own.reshape(motion.shape) * self.scales.length[None],
            spare.reshape(inputs.shape),
        )

    def starts(self, count: int) -> tuple[Array, Array]:
        stretch, coefficients = first_coefficients(
            self.transfer, self.scales.length, self.terms, count
        )
        spare = jnp.zeros((count, self.straight.inputs.size))
        return stretch, jnp.hstack(
            [coefficients.reshape(count, self.straight.motion.size), spare]
        )

    def sampled(self, z: Array, duration: Array) -> tuple[Sampled, Array]:
        """Sample the limits, with the box on the variables, and the spare inputs' tie-break."""
        coefficients = self.coefficients(z)
        found = sample(self.transfer, self.gauge, coefficients, duration)
        box = (z[: coefficients.motion.size] / _WIDEST) ** 2 - 1
        return found._replace(limits=jnp.append(found.limits, box)), _CALM * jnp.sum(
            coefficients.inputs**2
        )

    def protocol(self, z: Array, duration: Array) -> Shortcut:
        return as_shortcut(self.transfer, self.coefficients(z).plain(), duration)

    def _derivatives(
        self, protocol: Shortcut, steps: int
    ) -> Float[Array, " conditions"]:
        params, rest = self.transfer.system.params, jnp.zeros_like(self.transfer.start)

        def final(params: Any) -> Array:
            member = given_members(position_error=rest, **named_parameters(params))
            return quick_run(unclipped(protocol), member, steps, self.backend).final

        along = lambda change: jax.jvp(final, (params,), (change,))[1].ravel()
        slopes = jax.vmap(along)(directions(params, self.insensitive))
        return jnp.ravel(slopes * self.units[:, None] / self.scales.state[None])

    def derivatives(self, z: Array, duration: Array) -> Float[Array, " conditions"]:
        if not self.insensitive:
            return jnp.zeros(0)
        return self._derivatives(self.protocol(z, duration), self.steps)

    def is_insensitive(self, protocol: Shortcut) -> Bool[Array, ""] | bool:
        """Check the insensitivity, by finer steps than the optimiser saw."""
        if not self.insensitive:
            return True
        return (
            jnp.abs(self._derivatives(protocol, 2 * self.steps)).max() <= _INSENSITIVE
        )

    def best(
        self, z: Array, durations: Array, costs: Array, status: Any = Status.OK
    ) -> Shortcut:
        coefficients = jax.vmap(self.coefficients)(z)
        return best_that_passes(
            self.transfer, coefficients, durations, costs, self.is_insensitive, status
        )


def _mean(effort: Callable, found: Sampled) -> Array:
    return found.weights @ jax.vmap(lambda q, u: effort(q, None, u, None))(
        found.positions, found.inputs
    )


def _minimised(problem: Dense, starts: Array, **options: Any) -> tuple[Array, Array]:
    def attempt(z: Array) -> tuple:
        y = jnp.zeros(jax.eval_shape(problem.equalities, z).shape)
        found = minimise(problem, z, y, tolerance=1e-9, **options)
        return found.z, found.values.objective

    return jax.vmap(attempt)(starts)


@compiled("insensitive", favour="compile")
def rough_scales(transfer: Transfer, *, insensitive: tuple[str, ...]) -> Scales:
    """Return where the search for the fastest shapes begins."""
    (length, time), n = natural_scales(transfer), transfer.num_coordinates
    if transfer.num_inputs > n and not is_affine(transfer.system, n):
        # The limits of a trap's depth say nothing of its force, to first order.
        quintic = shortest_duration(
            as_shortcut(transfer, Coefficients.none(transfer, 0), jnp.ones(()))
        )
        time = jnp.where(quintic.status == Status.OK, quintic.duration, time)
    if insensitive:
        rate = time_scales(transfer)[1]
        time = jnp.where(
            (time > 0) & (rate > 0), jnp.maximum(time, _RADIANS / rate), time
        )
    return Scales(length, jnp.where(time > 0, time, 1.0))


@compiled("terms", "starts", "insensitive", "steps", favour="both")
def fastest_shapes(
    transfer: Transfer,
    scales: Scales,
    effort: Effort,
    *,
    terms: int,
    starts: int,
    insensitive: tuple[str, ...],
    steps: int,
    backend: Backend,
) -> Shortcut:
    shapes = _Shapes(transfer, scales, terms, insensitive, steps, backend)
    unpack = lambda z: (z[..., 1:], scales.time * jnp.exp(z[..., 0]))

    def cost_and_limits(z: Array) -> tuple[Array, Array]:
        found, tie_break = shapes.sampled(*unpack(z))
        box = jnp.stack([np.log(_SHORTEST) - z[0], z[0] - np.log(_LONGEST)])
        cost = _WEIGHT * (z[0] + jnp.log1p(_mean(effort, found)))
        return cost + tie_break, jnp.append(found.limits, box)

    stretch, first = shapes.starts(starts)
    z, costs = _minimised(
        Dense(cost_and_limits, equalities=lambda z: shapes.derivatives(*unpack(z))),
        jnp.column_stack([jnp.log(1.3 * stretch), first]),
        barrier=0.1,
        final_barrier=1e-7,
        max_iterations=150,
    )
    z, durations = unpack(z)
    unbounded = is_no_move(transfer) | jnp.any(
        durations < 1.01 * _SHORTEST * scales.time
    )
    return shapes.best(
        z,
        durations,
        costs,
        jnp.where(unbounded, Status.NO_SHORTEST_DURATION, Status.OK),
    )


@compiled("terms", "starts", "insensitive", "steps", favour="both")
def best_shapes(
    transfer: Transfer,
    duration: Array,
    aim: Effort | EnsembleLoss,
    *,
    terms: int,
    starts: int,
    insensitive: tuple[str, ...],
    steps: int,
    backend: Backend,
) -> Shortcut:
    """Find, at this duration, the shapes of least effort or of least loss."""
    scales = Scales(natural_length(transfer, duration), duration)
    shapes = _Shapes(transfer, scales, terms, insensitive, steps, backend)
    first = shapes.starts(starts)[1]
    straight, effort, unit = jnp.zeros_like(first[0]), lambda *_: 0.0, 1.0
    problem = Dense(jnp.sum, equalities=lambda z: shapes.derivatives(z, duration))  # pyright: ignore[reportArgumentType]
    if isinstance(aim, Effort):
        effort, unit = aim, _mean(aim, shapes.sampled(straight, duration)[0])
    else:
        loss = aim.relative_to(shapes.protocol(straight, duration), backend)
        problem = problem._replace(
            outputs=lambda z: loss.finals(shapes.protocol(z, duration), backend),
            loss=lambda finals: _WEIGHT * loss(finals),
        )

    def cost_and_limits(z: Array) -> tuple[Array, Array]:
        found, tie_break = shapes.sampled(z, duration)
        return _WEIGHT * _mean(effort, found) / jnp.where(
            unit > 0, unit, 1.0
        ) + tie_break, found.limits

    problem = problem._replace(cost_and_limits=cost_and_limits)
    z, costs = _minimised(
        problem, first, barrier=0.01, final_barrier=1e-5, max_iterations=80
    )
    return shapes.best(z, jnp.full(starts, duration), costs)
