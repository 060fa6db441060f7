"""Start `time_optimal` from an earlier protocol, in place of the search."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...compiler._cache import quick_jit
from ...mechanics._transfer import Transfer, bounds
from ...protocols._base import AbstractProtocol, check_protocol
from ...solvers._interior_point import choose
from ._arcs import Plan, regrid
from ._refine import ARCS, INPUTS, Refined
from ._search import NUM_CANDIDATES, Candidates

# A re-solve whose inputs moved by more than this share of their range, on average, has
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
    durations = (
        jnp.full(NUM_CANDIDATES, jnp.inf, plan.times.dtype).at[0].set(plan.times[-1])
    )
    return Candidates(jax.tree.map(repeat, plan), durations)


def _shifted(plan: Plan, transfer: Transfer) -> Candidates:
    """A plan for other ends, with its path bent to join these."""
    n, s = transfer.num_coordinates, plan.times / plan.times[-1]
    early = transfer.start - plan.states[0, :n]
    late = transfer.target - plan.states[-1, :n]
    q = early[None] + jnp.outer(s**2 * (3 - 2 * s), late - early)
    v = jnp.outer(6 * s * (1 - s) / plan.times[-1], late - early)
    return _only(plan._replace(states=plan.states + jnp.concatenate([q, v], axis=1)))


@quick_jit
def from_plan(
    transfer: Transfer, plan: Plan, bang_bang: Array
) -> tuple[Candidates, Array]:
    """The candidate, and what its first round of refining varies."""
    even = regrid(plan, jnp.linspace(0, plan.times[-1], len(plan.times)))
    mode = jnp.where(bang_bang, ARCS, INPUTS).astype(jnp.int64)
    return _shifted(choose(bang_bang, plan, even), transfer), mode


def from_protocol(
    transfer: Transfer, guess: AbstractProtocol, intervals: int
) -> Candidates:
    times = jnp.linspace(0, guess.duration, intervals + 1)
    low, high = (x[None] for x in bounds(transfer, "input"))
    shares = (guess.input((times[1:] + times[:-1]) / 2) - low) / (high - low)
    states = jnp.concatenate(guess.reference(times)[:2], axis=1)
    costates, begins_arc = jnp.zeros_like(states[1:]), jnp.arange(intervals) == 0
    return _shifted(Plan(times, shares, states, costates, begins_arc), transfer)


def has_strayed(guess: Plan, found: Refined) -> Bool[Array, ""]:
    """Whether a re-solve is too unlike its guess to be trusted as the best."""
    spread = lambda plan: regrid(plan, jnp.linspace(0, plan.times[-1], 257)).shares
    drift = jnp.abs(spread(guess) - spread(found.plan)).mean(axis=0).max()
    sound = found.converged & (found.settled | found.layout.free_inputs)
    return ~sound | (drift > _MAX_DRIFT)
