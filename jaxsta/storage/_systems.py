"""This module tells how a file names a built-in system, and recognises a user's by its dynamics."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .. import systems
from .._arguments import on_device
from ..compiler._cache import quick_jit
from ..mechanics import _equations as equations
from ..mechanics._stops import stop_responses
from ..mechanics._system import System
from ..mechanics._transfer import Transfer, end_states, holding_inputs
from ..mechanics.model._drive import DRIVE_TIMES, drive_times, has_drive

ROLES = (
    "lagrangian",
    "rayleigh",
    "actuation",
    "drawing",
    "trapped",
    "gaps",
    "schedule",
)
_MOST_PROBED = 8
# Of a run, at which its schedule is probed.
_FRACTIONS = np.arange(1, 65) * 0.6180339887498949 % 1
_PROBLEM = "`system` is not the one that this file was saved with"
_FIX = "Pass the same Lagrangian, dissipation, actuation and `params`."


@functools.cache
def built_ins() -> dict[str, System]:
    """Return an example of each kind of built-in system, under the name that files use."""
    return {
        "r_theta": systems.r_theta(),
        "n_link": systems.two_link(),
        "pendula": systems.pendulum(),
        "pendula_driven": systems.coupled_pendula(driven=[0]),
        "hoisting_crane": systems.hoisting_crane(),
        "two_masses": systems.two_masses(),
        "ion_pair": systems.ion_pair(),
        "crane": systems.crane(),
        "cart_pole": systems.cart_pole(),
        "moving_trap": systems.moving_trap(),
        "tunable_oscillator": systems.tunable_oscillator(),
        "tunable_oscillator_squared": systems.tunable_oscillator(squared=True),
        "polar_trap": systems.polar_trap(),
        "tweezer": systems.tweezer(),
    }


def functions_of(system: System) -> dict[str, Callable | None]:
    return {role: getattr(system, role) for role in ROLES}


def built_in_name(system: System) -> str | None:
    if system._functions.keys() & set(DRIVE_TIMES):
        return None
    ours = functions_of(system)
    return next(
        (name for name, x in built_ins().items() if functions_of(x) == ours), None
    )


def probe_states(transfer: Transfer, duration: float) -> list[np.ndarray]:
    """Return scattered (q, v, a, u) about the move, at its own speeds."""
    generator = np.random.default_rng(0)
    start = np.asarray(transfer.start)
    travel = np.asarray(transfer.target) - start
    size = np.where(travel != 0, np.abs(travel), np.abs(travel).max() or 1.0)
    scatter = lambda scale: scale * generator.uniform(-1, 1, (16, len(scale)))
    q = start + np.linspace(0, 1, 16)[:, None] * travel + scatter(0.05 * size)
    holding = np.nan_to_num(holding_inputs(transfer)[0])
    effort = np.where(holding.any(axis=0), np.abs(holding).max(axis=0), 1.0)
    u = holding.mean(axis=0) + scatter(effort / 2)
    speed = 2 * size / duration + np.abs(end_states(transfer)[:, 1]).max(axis=0)
    states = q, scatter(speed), scatter(6 * size / duration**2), u
    return [x.astype(start.dtype) for x in states]


@quick_jit
def responses(system: System, *states: Array) -> Array:
    """Return the needed force, the applied force and the energy, one row for each state."""
    equations.check_coordinate_count(system, states[0].shape[1], "the file")

    def respond(q: Array, v: Array, a: Array, u: Array) -> Array:
        needed = equations.inverse_dynamics(system, q, v, a)
        forces = jnp.concatenate(
            [needed, equations.applied_force(system._at(velocity=v, rate=u), q, u)]
        )
        return jnp.append(forces, equations.energy(system, q, v))

    return jax.vmap(respond)(*states)


def disagreements(found: np.ndarray, stored: np.ndarray) -> np.ndarray:
    """Return the rows and columns at which responses differ by more than rounding."""
    sizes = np.abs(np.nan_to_num(stored, posinf=0, neginf=0)).max(axis=0)
    allowed = np.finfo(stored.dtype).eps ** 0.6 * sizes
    return np.argwhere(~np.isclose(found, stored, 0, allowed, equal_nan=True))


def check_dynamics(system: System, states: list, stored: np.ndarray) -> None:
    if (system.num_inputs or states[0].shape[1]) != states[3].shape[1]:
        raise ValueError(f"{_PROBLEM}: that had {states[3].shape[1]} inputs. {_FIX}")
    found = np.asarray(responses(system._used_on(states[0].shape[1]), *states))
    for row, column in disagreements(found, stored)[:1]:
        what = "energy" if column == stored.shape[1] - 1 else "dynamics"
        raise ValueError(
            f"{_PROBLEM}: a check of its {what} at q = {np.asarray(states[0][row])} gives "
            f"{found[row, column]:.10g}, where the file has {stored[row, column]:.10g}. {_FIX}"
        )


def check_gaps(system: System, q: Array, stored: np.ndarray | None) -> None:
    if stored is None and not system._has("gaps"):
        return
    found = np.asarray(stop_responses(system._used_on(q.shape[1]), q))
    fix, count = "Pass the same `gaps` and `restitution`.", found.shape[1] // 2
    if stored is None or found.shape != stored.shape:
        had = 0 if stored is None else stored.shape[1] // 2
        raise ValueError(f"{_PROBLEM}: that had {had} gaps, not {count}. {fix}")
    for row, column in disagreements(found, stored)[:1]:
        what = (
            f"`gaps` at q = {np.asarray(q[row])}" if column < count else "`restitution`"
        )
        raise ValueError(
            f"{_PROBLEM}: its {what} gives {found[row, column]:.10g}, where the file has "
            f"{stored[row, column]:.10g}. {fix}"
        )


@quick_jit
def machine_responses(system: System, duration: Array, u: Array) -> Array:
    """Return the drive's times and any scheduled parameters, in a row for each of some times."""

    def at(t: Array) -> Array:
        now = system._at(time=t)
        times = [
            jnp.broadcast_to(drive_times(now, x, len(u)), u.shape) for x in DRIVE_TIMES
        ]
        values = jax.tree.leaves(now._values()) if system._has("schedule") else []
        return jnp.concatenate([*times, *map(jnp.ravel, values)])

    return jax.vmap(at)(duration * _FRACTIONS.astype(u.dtype))


def is_machine(system: System) -> bool:
    return has_drive(system) or system._has("schedule")


def check_machine(system: System, states: list, stored: list | None) -> None:
    """Check a drive and a schedule against the `stored` duration and responses."""
    if stored is None and not is_machine(system):
        return
    u = states[3][0]
    duration, wanted = stored or (
        np.ones((), u.dtype),
        np.zeros((len(_FRACTIONS), 2 * len(u)), u.dtype),
    )
    found = np.asarray(
        machine_responses(system._used_on(states[0].shape[1]), duration, u)
    )
    if found.shape != wanted.shape:
        had = "had one" if wanted.shape[1] > 2 * len(u) else "had none"
        raise ValueError(
            f"{_PROBLEM}: its `schedule` differs, as that {had}. Pass the same."
        )
    for row, column in disagreements(found, wanted)[:1]:
        what = f"`schedule` at t = {duration * _FRACTIONS[row]:.6g}"
        what = (
            what
            if column >= 2 * len(u)
            else f"drive's `{DRIVE_TIMES[column // len(u)]}`"
        )
        raise ValueError(
            f"{_PROBLEM}: its {what} gives {found[row, column]:.10g}, where the file has "
            f"{wanted[row, column]:.10g}. Pass the same `drive` and `schedule`."
        )


def element(tree: PyTree, index: tuple[int, ...]) -> Any:
    """Return one of a batch that `vmap` made."""
    return (
        jax.tree.map(lambda x: on_device(np.asarray(x)[index]), tree) if index else tree
    )


def probed_elements(batch: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Return the elements of a batch whose dynamics a file keeps: a few, evenly spread."""
    places = np.linspace(0, math.prod(batch) - 1, min(math.prod(batch), _MOST_PROBED))
    return (
        [tuple(map(int, np.unravel_index(round(x), batch))) for x in places]
        if batch
        else [()]
    )


def own_numbers(system: System) -> tuple[PyTree, ...]:
    return system.params, system._restitution, system._drive


def for_batch(system: System, stored: list[Array], batch: tuple[int, ...]) -> System:
    """Return the user's system with a batch's `own_numbers`. Those that do not vary stay the
    user's.
    """
    given, structure = jax.tree.flatten(own_numbers(system))
    shapes = lambda x: (x.shape, x.shape[len(batch) :])
    if len(given) != len(stored) or any(
        a.shape not in shapes(b) for a, b in zip(given, stored)
    ):
        raise ValueError(
            f"{_PROBLEM}: its `params`, `restitution` or `drive` have other shapes. {_FIX}"
        )

    def chosen(ours: Array, theirs: Array) -> Array:
        values = np.asarray(theirs)
        varies = ours.shape != theirs.shape and np.any(
            values != values[(0,) * len(batch)]
        )
        return (
            theirs if varies else on_device(np.broadcast_to(ours, theirs.shape).copy())
        )

    params, restitution, drive = jax.tree.unflatten(
        structure, map(chosen, given, stored)
    )
    return system._with(params=params, _restitution=restitution, _drive=drive)
