"""Start the solver from an earlier protocol, in place of the search."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ...._arguments import has_tracer
from ...._arrays import choose, put, xp
from ....mechanics._transfer import Transfer
from ....protocols._base import AbstractProtocol
from ....protocols._checks import check_protocol
from .._protocols import Optimal
from .._refine import ARCS, INPUTS, RESUME, Refined
from .._search import Candidates
from ..transcription import Plan, Task, evenly, regrid, spacing
from ..verification._certificate import Certificate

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


def _shifted(task: Task, plan: Plan) -> Candidates:
    """Return a plan for other ends, with its path bent to join these."""
    duration, wanted = plan.times[-1], task.request.duration
    stretch = 1.0 if wanted is None else wanted / duration
    slower = xp.array([[1.0], [1 / stretch]])
    motion = task.motion(plan.states) * slower[None, None]
    (q0, v0), (q1, v1) = task.ends - motion[:: len(plan.controls), 0]

    # A cubic that makes up for the ends' errors.
    s, travel = plan.times[:, None] / duration, stretch * duration
    dq = (
        q0
        + (q1 - q0) * s**2 * (3 - 2 * s)
        + travel * s * (1 - s) * (v0 * (1 - s) - v1 * s)
    )
    dv = (
        (q1 - q0) * 6 * s * (1 - s) / travel
        + v0 * (1 - s) * (1 - 3 * s)
        + v1 * s * (3 * s - 2)
    )
    motion = put(motion, np.s_[:, 0], motion[:, 0] + xp.stack([dq, dv], axis=1))
    times = plan.times * stretch
    states = task.state(
        motion, task.carried(plan.states), times, task.delivered(plan.states)
    )
    return Candidates.only(plan._replace(times=times, states=states))


def from_plan(
    task: Task, plan: Plan, certificate: Certificate
) -> tuple[Candidates, Array]:
    """Return the candidate, and what its first round of refining varies."""
    mode = xp.where(certificate.bang_bang, ARCS, INPUTS)
    if not (task.controls.is_held or task.request.kinks):
        mode = xp.where(certificate.converged, RESUME, INPUTS)
    anew = (mode == INPUTS) & certificate.converged
    nodes = (
        xp.append(0.0, spacing(task, plan).cumsum())
        * plan.times[-1]
        / len(plan.controls)
    )
    plan = choose(anew, regrid(task, plan, nodes), plan)
    return _shifted(task, plan), mode


def sample_protocol(task: Task, guess: AbstractProtocol, intervals: int) -> tuple:
    """Give the nodes for a guess, its motion and controls there, and its controls between them."""
    lib = jnp if has_tracer(guess) else np
    times = lib.asarray(guess.duration) * task.controls.nodes(intervals)
    if isinstance(guess, Optimal) and not task.only_time:  # Keep its nodes.
        places = np.linspace(0, len(guess.times) - 1, intervals + 1)
        times = lib.interp(places, np.arange(len(guess.times)), guess.times)
    own = lambda t: task.dynamics.control(
        lambda: guess.reference(t)[2], lambda: guess.input(t)
    )
    middles = lib.append((times[1:] + times[:-1]) / 2, 0)
    between = own(middles) if task.controls.is_held else None
    return times, *guess.reference(times)[:2], own(times), between


def from_samples(task: Task, samples: tuple) -> Candidates:
    times, q, v, at_nodes, between = samples
    means = lambda: task.normalised(between[:-1])
    return _shifted(
        task, Plan.through(task, times, q, v, task.normalised(at_nodes), means)
    )


def has_strayed(task: Task, guess: Plan, found: Refined) -> Bool[Array, ""]:
    """Tell whether a re-solve is too unlike its guess to be trusted as the best."""
    old, new = (evenly(task, x, 256) for x in (guess, found.plan))
    before, after, least = old.controls, new.controls, 1.0
    if task.dynamics.is_expanded:
        # A joint with time to spare may take any acceleration, so it is the path that counts.
        before, after = (task.motion(x.states)[:, 0, 0] for x in (old, new))
        least = task.scales.length
    extent = xp.maximum(xp.ptp(before, axis=0), least)
    return (
        ~found.settled
        | (xp.abs(after - before).mean(axis=0) > _MAX_DRIFT * extent).any()
    )
