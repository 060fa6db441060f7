"""Tune a protocol's free parameters by gradients through the simulator."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._arguments import as_count, as_positive, float_type
from .._backend import Backend, compiled, default_device, is_traced
from .._report import AbstractReport, Rows, numbers, progress_bar
from .._status import DesignError, Status, first_failure
from ..protocols._base import AbstractProtocol, check_protocol
from ..simulation._accuracy import as_tolerance
from ..simulation._engine import local_devices
from ..simulation._ensemble import Ensemble
from ..simulation._members import Holds, Members, fit
from ..simulation._mesh import segments
from ..simulation._sweep import SweepResult, ends_of, sweep, sweep_traced
from ._interior_point import choose
from ._objectives import (
    DEFAULT_STEPS,
    as_objective,
    engine_for,
    final_states,
    loss_of,
    quick_steps,
    scored,
    split_members,
)
from ._parameters import Space, fixed_masks, free_fields, space_of, with_values

# Each start is the best of this many random draws.
_DRAWS = 16


class TuneResult(AbstractReport):
    """The tuned `protocol`, with its `loss` and `loss_history` on the training members.

    `validation` is its sweep over members that it did not train on, and `baseline` is
    the untuned protocol's. Both are None if there were too few to set any aside.
    """

    protocol: AbstractProtocol
    loss: Float[Array, ""]
    loss_history: Float[Array, " iterations"]
    validation: SweepResult | None
    baseline: SweepResult | None
    status: Int[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == Status.OK

    @property
    def duration(self) -> Float[Array, ""]:
        return jnp.where(self.ok, self.protocol.duration, jnp.nan)

    def _rows(self) -> Rows | None:
        if self.status.ndim:
            return None
        if not self.ok:
            return [("failed", Status(int(self.status)).name)]
        rows = [*self.protocol._details(), ("training loss", numbers(self.loss, 4))]
        if self.validation is None or self.baseline is None:
            return [*rows, ("unseen members", "none; give `validation`")]
        after, before = (x.summary()._rows() for x in (self.validation, self.baseline))
        rows += [(f"unseen {label}", text) for label, text in after]
        return rows + [(f"untuned {label}", text) for label, text in before[1:]]


@compiled("names", "objective", "steps", "devices")
def loss_and_gradient(
    points: Float[Array, "starts parameters"],
    protocol: AbstractProtocol,
    space: Space,
    members: Members,
    holds: Holds,
    *,
    names: tuple[str, ...],
    objective: Callable,
    steps: int,
    devices: tuple,
    backend: Backend,
) -> tuple[Array, Array]:
    def loss(x: Array) -> Array:
        trial = with_values(protocol, names, space.constrain(x))
        final = final_states(trial, members, holds, steps, backend, devices)
        return loss_of(objective, scored(trial, members, final))

    result = jax.vmap(jax.value_and_grad(loss))(points)
    if devices:  # Every process needs the whole of it.
        mesh = jax.sharding.Mesh(np.array(devices), ("members",))
        result = lax.with_sharding_constraint(result, jax.NamedSharding(mesh, jax.P()))
    return result


class _Descent(NamedTuple):
    points: Array
    optimiser: Any
    best_points: Array
    best_losses: Array


# Steps are normalised, as the loss falls by orders of magnitude and its gradient spikes.
_ADAM = optax.chain(
    optax.clip_by_global_norm(1.0), optax.scale_by_adam(b1=0.9, b2=0.95)
)


@jax.jit
def _draw(space: Space, noise: Array) -> Array:
    """Half of the points about the present values, and half about the typical ones."""
    about_present = (jnp.arange(len(noise)) % 2 == 0)[:, None]
    spread = noise.at[0].set(0.0)
    return (jnp.where(about_present, space.origin()[None], 0.0) + spread).astype(
        noise.dtype
    )


@functools.partial(jax.jit, static_argnums=2)
def _begin(points: Array, losses: Array, starts: int) -> _Descent:
    ranking = jnp.nan_to_num(losses, nan=jnp.inf).at[0].set(-jnp.inf)
    points = points[jnp.argsort(ranking)[:starts]]
    return _Descent(
        points,
        jax.vmap(_ADAM.init)(points),
        points,
        jnp.full(starts, jnp.inf, points.dtype),
    )


@jax.jit
def _descend(state: _Descent, losses: Array, gradients: Array, rate: Array) -> _Descent:
    def one(state: _Descent, loss: Array, gradient: Array) -> _Descent:
        best = choose(loss < state.best_losses, (state.points, loss), state[2:])
        sound = jnp.isfinite(loss) & jnp.all(jnp.isfinite(gradient))
        relative = gradient / jnp.maximum(jnp.abs(loss), jnp.finfo(loss.dtype).tiny)
        step, optimiser = _ADAM.update(jnp.where(sound, relative, 0.0), state.optimiser)
        # A start that has diverged goes back most of the way to its best point.
        retreat = best[0] + 0.3 * (state.points - best[0])
        return _Descent(
            jnp.where(sound, state.points - rate * jnp.asarray(step), retreat),
            optimiser,
            *best,
        )

    return jax.vmap(one)(state, losses, gradients)


def _optimise(
    evaluate: Callable,
    space: Space,
    starts: int,
    rates: Any,
    traced: bool,
    progress: bool,
) -> tuple[_Descent, Any]:
    """Adam from the most promising of many draws; the losses are (iterations, starts)."""
    noise = np.random.default_rng(0).normal(0, 1.5, (_DRAWS * starts, len(space.value)))
    draws = _draw(space, noise.astype(float_type()))

    def iterate(state: _Descent, rate: Array) -> tuple[_Descent, Array]:
        losses, gradients = evaluate(state.points)
        return _descend(state, losses, gradients, rate), losses

    if traced:
        losses = lax.map(evaluate, draws.reshape(_DRAWS, starts, -1))[0].ravel()
        return lax.scan(iterate, _begin(draws, losses, starts), rates)
    losses = np.concatenate(
        [evaluate(x)[0] for x in np.split(np.asarray(draws), _DRAWS)]
    )
    state, history = _begin(draws, losses, starts), []
    with progress_bar(
        len(rates), "tune", "step", progress and jax.process_index() == 0
    ) as bar:
        for rate in rates:
            state, losses = iterate(state, rate)
            history.append(losses)
            bar.update()
    return state, np.stack(history)


@jax.jit
def _energy_error_is_defined(protocol: AbstractProtocol, members: Members) -> Array:
    final = jnp.stack(
        [protocol.transfer.target, jnp.zeros_like(protocol.transfer.target)]
    )
    finals = jnp.broadcast_to(final, (len(members.number), *final.shape))
    return jnp.all(jnp.isfinite(scored(protocol, members, finals).energy_error))


def _default_objective(result: SweepResult) -> Array:
    """For when it is not known, while tracing, whether the energy error is defined."""
    defined = jnp.all(jnp.isfinite(result.energy_error))
    return jnp.where(defined, result.energy_error, result.state_error)


def _run(
    protocol: AbstractProtocol,
    members: Members,
    holds: Holds,
    numbers: np.ndarray,
    steps: int | None,
) -> SweepResult:
    """A sweep, to the default tolerance, of some members."""
    if is_traced(protocol, members, holds):
        mesh, tol = segments(protocol, holds), as_tolerance(None, protocol)
        ends = sweep_traced(protocol, members, mesh, tol, steps and 4 * steps, numbers)
    else:
        engine = engine_for(protocol, members, holds)
        ends = jax.device_put(ends_of(engine.solve(numbers), engine.tol))
    return SweepResult(*ends, protocol=protocol, ensemble=None)


def tune(
    protocol: AbstractProtocol,
    ensemble: Ensemble,
    *,
    objective: Any = None,
    fixed: Any = (),
    validation: Ensemble | None = None,
    starts: int = 8,
    iterations: int = 150,
    learning_rate: float = 0.15,
    training_size: int = 64,
    steps: int | None = None,
    progress: bool = True,
    throw: bool = True,
) -> TuneResult:
    """Minimise an objective over a protocol's free parameters, by Adam from several starts.

    Args:
        objective: "energy_error", "state_error" or "squared_state_error" for their mean;
            a `CVaR`; or a function from a `SweepResult` to a scalar. By default the
            energy error, or the state error where that is undefined.
        fixed: names of parameters to hold, such as "t_measure" or "c1"; or a dict from
            names to boolean masks.
        validation: the ensemble to report on. By default, members left out of training.
        training_size: the most members to train on.
        steps: RK4 steps across the move while training; found from the protocol, except
            under a JAX transformation.
        throw: as for `shortcut`.

    Uses all devices and processes. Works under `jit` and `vmap`; it has no derivative.
    """
    check_protocol(protocol)
    names, masks = free_fields(protocol), fixed_masks(protocol, fixed)
    starts, iterations = as_count("starts", starts), as_count("iterations", iterations)
    steps = None if steps is None else as_count("steps", steps)
    decay = np.geomspace(1, 0.01, iterations) ** np.linspace(0, 1, iterations)
    rates = (float(as_positive("learning_rate", learning_rate)) * decay).astype(
        float_type()
    )
    traced = is_traced(protocol, ensemble)
    if traced:
        protocol, ensemble = lax.stop_gradient((protocol, ensemble))
    members, holds = fit(protocol, ensemble, steps)
    if validation is not None:
        fit(
            protocol, validation, steps
        )  # A mistake in it should not wait for the tuning.
    most = as_count("training_size", training_size)
    split = split_members(members, ensemble.size, most, validation is None)
    devices = tuple(local_devices() if default_device() else jax.devices())
    devices = () if traced or len(devices) == 1 else devices
    # Each device takes an equal share, so a few members may count twice.
    shares = len(split.training) + -len(split.training) % max(len(devices), 1)
    training = members.take(np.resize(split.training, shares))

    if objective is None and traced:
        objective = _default_objective
    elif objective is None:
        objective = (
            "energy_error"
            if _energy_error_is_defined(protocol, training)
            else "state_error"
        )
    objective = as_objective(objective)
    space = space_of(protocol, masks)
    quick = steps or (
        DEFAULT_STEPS if traced else quick_steps(engine_for(protocol, members, holds))
    )

    def evaluate(points: Array) -> Any:
        arguments = points, protocol, space, training, holds
        if devices:  # Arrays of one device cannot enter a computation across hosts.
            arguments = jax.tree.map(np.asarray, arguments)
        found = loss_and_gradient(
            *arguments, names=names, objective=objective, steps=quick, devices=devices
        )
        return found if traced else jax.tree.map(np.asarray, found)

    state, history = _optimise(evaluate, space, starts, rates, traced, progress)
    at = lambda i: with_values(
        protocol, names, jax.jit(Space.constrain)(space, state.best_points[i])
    )
    if traced:
        best = jnp.argmin(state.best_losses)
        tuned = at(best)
        loss = loss_of(objective, _run(tuned, members, holds, split.training, steps))
    else:
        # Judged by accurate runs, so that none wins through the quick solver's error.
        order = np.argsort(state.best_losses)[:3]
        entrants = [*((i, at(i)) for i in order), (0, protocol)]
        judge = jax.jit(functools.partial(loss_of, objective))
        losses = [
            judge(_run(x, members, holds, split.training, None)) for _, x in entrants
        ]
        winner = int(np.argmin(np.nan_to_num(losses, nan=np.inf)))
        (best, tuned), loss = entrants[winner], losses[winner]
    status = first_failure((~jnp.isfinite(loss), Status.NO_CONVERGENCE))
    if throw and not traced and status != Status.OK:
        raise DesignError(
            "`tune` found no parameters with a finite objective: runs diverge, or the "
            "`objective` is NaN, as the energy error is where the target's energy is 0. "
            "Sweep the ensemble to see which."
        )

    def on_unseen(protocol: AbstractProtocol) -> SweepResult | None:
        if validation is not None:
            return sweep(protocol, validation, progress=progress)
        return (
            _run(protocol, members, holds, split.unseen, steps)
            if len(split.unseen)
            else None
        )

    return TuneResult(
        tuned,
        loss,
        jnp.asarray(history[:, best]),
        on_unseen(tuned),
        on_unseen(protocol),
        status,
    )
