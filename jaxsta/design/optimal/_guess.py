"""Start the solver from an earlier protocol, in place of the search."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...compiler._cache import quick_jit
from ...mechanics._transfer import Transfer, end_states
from ...protocols._base import AbstractProtocol
from ...protocols._checks import check_protocol
from ...solvers._interior_point import choose
from ._certificate import Certificate
from ._protocols import Optimal
from ._refine import ARCS, INPUTS, RESUME, Refined
from ._search import NUM_CANDIDATES, Candidates
from .transcription import Plan, Task, evenly

# A re-solve whose inputs moved by more than this fraction of their range, on average, has
# left the neighbourhood in which its guess was the best.
_MAX_DRIFT = 0.1


def check_guess(guess: Any, transfer: Transfer) -> None:
    check_protocol(guess, "guess")
    sizes = lambda x: (x.num_coordinates, x.num_inputs)
    if sizes(guess.transfer) != sizes(transfer):
        raise ValueError(
            f"`guess` has (coordinates, inputs) = {sizes(guess.transfer)}, but the "
            f"transfer has {sizes(transfer)}. Use a protocol of the same system."
        )


def _only(plan: Plan) -> Candidates:
    repeat = lambda x: jnp.broadcast_to(x, (NUM_CANDIDATES, *x.shape))
    values = jnp.full(NUM_CANDIDATES, jnp.inf, plan.times.dtype).at[0].set(0.0)
    return Candidates(jax.tree.map(repeat, plan), values)


def _shifted(task: Task, plan: Plan) -> Candidates:
    """Return a plan for other ends, with its path bent to join these."""
    duration, wanted = plan.times[-1], task.request.duration
    stretch = 1.0 if wanted is None else wanted / duration
    slower = jnp.array([[1.0], [1 / stretch]])
    motion = task.motion(plan.states) * slower[None, None]
    (q0, v0), (q1, v1) = end_states(task.transfer) - motion[:: len(plan.controls), 0]

    def correction(t: Array) -> Array:
        s = t / duration
        carried = stretch * duration * s * (1 - s) * (v0 * (1 - s) - v1 * s)
        return q0 + (q1 - q0) * s**2 * (3 - 2 * s) + carried

    def state(t: Array, old: Array, motion: Array) -> Array:
        change = jnp.stack(jax.jvp(correction, (t,), (jnp.ones_like(t),))) * slower
        return task.state(motion.at[0].add(change), task.carried(old), t * stretch)

    states = jax.vmap(state)(plan.times, plan.states, motion)
    return _only(plan._replace(times=plan.times * stretch, states=states))


@quick_jit
def from_plan(
    task: Task, plan: Plan, certificate: Certificate
) -> tuple[Candidates, Array]:
    """Return the candidate, and what its first round of refining varies."""
    mode = jnp.where(certificate.bang_bang, ARCS, INPUTS)
    if not (task.controls.is_held or task.request.kinks):
        mode = jnp.where(certificate.converged, RESUME, INPUTS)
    anew = (mode == INPUTS) & certificate.converged
    plan = choose(anew, evenly(task, plan, len(plan.controls)), plan)
    return _shifted(task, plan), mode.astype(jnp.int64)


def from_protocol(task: Task, guess: AbstractProtocol, intervals: int) -> Candidates:
    times = guess.duration * task.controls.nodes(intervals)
    if isinstance(guess, Optimal) and not task.only_time:  # Keep its nodes.
        places = jnp.linspace(0, len(guess.times) - 1, intervals + 1)
        times = jnp.interp(places, jnp.arange(len(guess.times)), guess.times)
    own = lambda t: task.dynamics.control(
        lambda: guess.reference(t)[2], lambda: guess.input(t)
    )
    at = lambda t: jax.vmap(task.normalised)(own(t))
    middles = lambda: at((times[1:] + times[:-1]) / 2)
    plan = Plan.through(task, times, *guess.reference(times)[:2], at(times), middles)
    return _shifted(task, plan)


def has_strayed(task: Task, guess: Plan, found: Refined) -> Bool[Array, ""]:
    """Tell whether a re-solve is too unlike its guess to be trusted as the best."""
    spread = lambda plan: evenly(task, plan, 256).controls
    drift = jnp.abs(spread(guess) - spread(found.plan)).mean(axis=0)
    extent = jnp.maximum(jnp.ptp(guess.controls, axis=0), 1.0)
    return ~found.settled | jnp.any(drift > _MAX_DRIFT * extent)
