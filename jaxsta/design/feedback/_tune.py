"""Tune a protocol's free parameters by gradients through the simulator."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._arguments import as_count, as_positive, as_steps, on_device
from ..._arrays import xp
from ..._progress import shows_progress
from ..._report import AbstractReport, Rows, numbers
from ..._status import DesignError, Status, first_failure
from ...compiler._backend import (
    Backend,
    count_cores,
    default_device,
    in_this_context,
    is_traced,
    on_cpu,
)
from ...compiler._cache import compiled, quick_jit
from ...formats import stored_as
from ...mechanics._transfer import end_states
from ...protocols._base import AbstractProtocol
from ...protocols._checks import check_protocol
from ...protocols._kept import kept, unwrapped
from ...simulation._quick import (
    DEFAULT_STEPS,
    quick_ends,
    quick_steps,
    scored,
    steps_for_members,
    usual_steps,
)
from ...simulation._sweep import sweep
from ...simulation.dispatch import Engine, local_devices
from ...simulation.ensembles import Ensemble, Holds, Members, bind_ensemble
from ...simulation.integration import Tolerance, as_tolerance, segments
from ...simulation.results import SweepResult
from ...solvers._descent import Descent, descend, learning_rates
from ...solvers._driver import driven
from .._objectives import Objective, as_objective, loss_of, no_gradient, split_members
from .._starts import as_starts
from ._effects import with_scales_by_effect
from ._parameters import Fields, Space, fixed_masks, free_fields, space_of, with_values

# Accurate runs judge this many of the best starts.
_LEADERS, _MOST_ITERATIONS = 3, 1_000_000

_constrain, _origin = map(driven(), (Space.constrain, Space.origin))
_loss_of = quick_jit(loss_of)


@stored_as("TuneResult")
class TuneResult(AbstractReport):
    """This is the result of `tune`.

    Attributes:
        protocol: the tuned one.
        loss: its objective, on the training members.
        loss_history: that objective on the way.
        validation: its sweep over members that it was not trained on; None if there were too
            few to set any aside.
        baseline: the same sweep, of the untuned protocol.

    It also has `ok`, `status` and `duration`, as a protocol does.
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


@compiled("fields", "steps", "devices")
def loss_and_gradient(
    points: Float[Array, "starts parameters"],
    protocol: AbstractProtocol,
    space: Space,
    members: Members,
    holds: Holds,
    tolerance: Tolerance,
    objective: Objective,
    *,
    fields: Fields,
    steps: int,
    devices: tuple,
    backend: Backend,
) -> tuple[Array, Array]:
    def loss(x: Array) -> Array:
        trial = with_values(protocol, fields, space.constrain(x))
        ends = quick_ends(
            trial, members, holds, steps, backend, devices, objective.wanted
        )
        return loss_of(objective, scored(trial, members, tolerance, *ends))

    result = jax.vmap(jax.value_and_grad(loss))(points)
    if devices:  # Every process needs the whole of it.
        mesh = jax.sharding.Mesh(np.array(devices), ("members",))
        result = lax.with_sharding_constraint(result, jax.NamedSharding(mesh, jax.P()))
    return result


@quick_jit
def _energy_error_is_defined(
    protocol: AbstractProtocol, members: Members, tolerance: Tolerance
) -> Array:
    final = end_states(protocol.transfer)[1]
    finals = jnp.broadcast_to(final, (len(members.number), *final.shape))
    return jnp.all(
        jnp.isfinite(scored(protocol, members, tolerance, finals, {}).energy_error)
    )


def _default_objective(result: SweepResult) -> Array:
    """Give the loss where it is not known, while tracing, whether the energy error is defined."""
    defined = jnp.all(jnp.isfinite(result.energy_error))
    return jnp.where(defined, result.energy_error, result.scaled_error)


def _run(
    protocol: AbstractProtocol,
    members: Members,
    holds: Holds,
    numbers: np.ndarray,
    steps: int | None,
    objective: Objective,
) -> SweepResult:
    """Sweep some members, to the default tolerance."""
    traced = is_traced(protocol, members, holds, objective.wanted)
    engine = Engine(
        protocol,
        members,
        holds,
        steps=4 * steps if steps and traced else None,
        observables=objective.wanted.observables,
    )
    return (
        engine.solve(numbers)
        .ends()
        .result(unwrapped(protocol), None, engine.noise_hold)
    )


def _choose_objective(
    objective: Any, protocol: AbstractProtocol, training: Members, tolerance: Tolerance
) -> Objective:
    if objective is None and is_traced(protocol, training):
        objective = _default_objective
    elif objective is None:
        defined = _energy_error_is_defined(protocol, training, tolerance)
        objective = "energy_error" if defined else "scaled_error"
    return as_objective(objective, protocol, training)


@contextlib.contextmanager
def _on_cores(evaluate: Callable, starts: int, size: int) -> Iterator[Callable]:
    """Provide `evaluate`, with its points in groups of this size that each have a thread."""
    if (groups := math.ceil(starts / size)) == 1:
        yield evaluate
        return

    def together(points: Array) -> tuple:
        rows = np.asarray(points)[np.arange(groups * size) % starts]
        found = pool.map(in_this_context(evaluate), np.split(rows, groups))
        return tuple(np.concatenate(x)[:starts] for x in zip(*found))

    with ThreadPoolExecutor(groups) as pool:
        yield together


def _winner(
    state: Descent, protocol_at: Callable, untuned: AbstractProtocol, judge: Callable
) -> tuple[Any, AbstractProtocol, Array]:
    """Return the best start's number, protocol and loss.

    Accurate runs judge the leaders, so that none wins through the quick solver's error.
    """
    if is_traced(state):
        best = jnp.argmin(state.best_losses)
        tuned = protocol_at(state.best_points[best])
        return best, tuned, judge(tuned)
    points = np.asarray(state.best_points)
    leaders = np.argsort(np.asarray(state.best_losses))[:_LEADERS]
    entrants = [(i, protocol_at(points[i])) for i in np.asarray(leaders)]
    entrants.append((0, untuned))
    losses = [judge(protocol) for _, protocol in entrants]
    winner = int(np.argmin(np.nan_to_num(losses, nan=np.inf)))
    return *entrants[winner], losses[winner]


@driven()
def _status(loss: Array, has_moved: Array) -> Int[Array, ""]:
    return first_failure(
        (~(xp.isfinite(loss) & has_moved.any()), Status.NO_CONVERGENCE)
    )


@shows_progress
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
        objective: "energy_error", "state_error", "scaled_error" or "excitation" for their mean,
            or "squared_state_error" or "squared_scaled_error"; an observable of one number, for
            its mean; a `CVaR`; or a function from a `SweepResult` to a scalar. It must have a
            gradient. By default the energy error, or the scaled error where that is undefined.
            The excitation needs a target at rest in a well.
        fixed: names of parameters to hold, such as "t_measure", "c1" or, inside a field that is a
            pytree, "gains.kp"; or a dict from names to boolean masks.
        validation: the ensemble to report on. By default, members left out of training.
        starts, iterations, learning_rate: how many descents run, and Adam's settings for each.
        training_size: the most members to train on.
        steps: RK4 steps across the move while training; found from the protocol, except
            under a JAX transformation.
        progress: as for `sweep`.
        throw: as for `shortcut`.

    Uses all devices and processes. Works under `jit` and `vmap`; it has no derivative.
    """
    check_protocol(protocol)
    fields, masks = free_fields(protocol), fixed_masks(protocol, fixed)
    starts, iterations = (
        as_starts(starts),
        as_count("iterations", iterations, most=_MOST_ITERATIONS),
    )
    steps = as_steps(steps)
    rate = float(as_positive("learning_rate", learning_rate))
    protocol = kept(protocol)
    if is_traced(protocol, ensemble):
        protocol, ensemble = lax.stop_gradient((protocol, ensemble))
    members, holds = bind_ensemble(protocol, ensemble, steps)
    if validation is not None:  # A mistake in it should not wait for the tuning.
        bind_ensemble(protocol, validation, steps)
    most = as_count("training_size", training_size)
    split = split_members(members, ensemble.size, most, validation is None)
    tolerance = as_tolerance(None, protocol, members)
    objective = _choose_objective(
        objective, protocol, members.take(split.training), tolerance
    )
    if traced := is_traced(protocol, ensemble, objective):
        objective = lax.stop_gradient(objective)
    devices = tuple(local_devices() if default_device() else jax.devices())
    devices = () if traced or len(devices) == 1 else devices
    # Each device takes an equal share, so a few members may count twice.
    padded = len(split.training) + -len(split.training) % max(len(devices), 1)
    training = members.take(np.resize(split.training, padded))

    space, unscaled = space_of(protocol, masks)
    cores = count_cores() if on_cpu() and not (traced or devices) else 1
    group = math.ceil(starts / cores)

    def evaluate(points: Any, steps: int, **options: Any) -> Any:
        arguments = points, protocol, space, training, holds, tolerance, objective
        if devices:  # Arrays of one device cannot enter a computation across hosts.
            arguments = jax.tree.map(np.asarray, arguments)
        return loss_and_gradient(
            *arguments, fields=fields, steps=steps, devices=devices, **options
        )

    quick = steps or DEFAULT_STEPS
    if steps is None and not traced:
        quick = max(
            usual_steps(segments(protocol, holds), tolerance),
            steps_for_members(protocol, members),
        )
        # The gradient compiles while the steps are checked, which seldom changes them.
        evaluate(
            np.zeros((group, len(space.value)), space.value.dtype), quick, prepare=True
        )
        quick = quick_steps(
            Engine(protocol, members, holds, capped=False).scheme, quick
        )
    if unscaled is not None:
        problem = protocol, training, holds, tolerance
        space = with_scales_by_effect(
            space, unscaled, *problem, fields=fields, steps=quick
        )

    def protocol_at(point: Array) -> AbstractProtocol:
        return with_values(protocol, fields, _constrain(space, point))

    def judge(protocol: AbstractProtocol) -> Array:
        result = _run(protocol, members, holds, split.training, steps, objective)
        return _loss_of(objective, dataclasses.replace(result, noise_hold=None))

    rates = learning_rates(rate, iterations)
    with _on_cores(
        functools.partial(evaluate, steps=quick), starts, group
    ) as shared_out:
        state, history = descend(
            shared_out, _origin(space), starts, rates, traced=traced
        )
    best, tuned, loss = _winner(state, protocol_at, protocol, judge)
    status = _status(loss, state.has_moved)
    if throw and not traced and status != Status.OK and np.isfinite(loss):
        raise no_gradient()
    if throw and not traced and status != Status.OK:
        raise DesignError(
            "`tune` found no parameters with a finite objective: runs diverge or start "
            "inside a stop, or the "
            "`objective` is NaN, as the energy error is where the target's energy is 0. "
            "Sweep the ensemble to see which."
        )

    def on_unseen(protocol: AbstractProtocol) -> SweepResult | None:
        if validation is not None:
            options = {"progress": progress, "observe": objective.wanted.observables}
            return sweep(unwrapped(protocol), validation, **options)
        if len(split.unseen) == 0:
            return None
        return _run(protocol, members, holds, split.unseen, steps, objective)

    record: Any = history[:, best], status
    history, status = record if traced else on_device(record)
    return TuneResult(
        unwrapped(tuned), loss, history, on_unseen(tuned), on_unseen(protocol), status
    )
