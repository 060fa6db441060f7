"""Refine the candidates of `time_optimal`, and keep the best that survives replay."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ...compiler._backend import Backend
from ...compiler._cache import compiled
from ...mechanics._transfer import Transfer
from ...solvers._interior_point import choose
from .._replay import Nodes
from ._certificate import Certificate, certify
from ._refine import FINISHED, Refined, blank, refine
from ._search import NUM_CANDIDATES, Candidates


class _Progress(NamedTuple):
    next: Int[Array, ""]
    # Whether `last` missed the target in replay, and so gets another go with finer steps.
    retry: Array
    last: Refined
    best: Refined
    certificate: Certificate
    replay: Nodes


@compiled("substeps", favour="compile")
def best_survivor(
    transfer: Transfer,
    length: Array,
    candidates: Candidates,
    mode: Array,
    *,
    substeps: int,
    backend: Backend,
) -> tuple[Refined, Certificate, Nodes]:
    """Refine candidates in turn, while one might still beat the best that replays."""
    plan_at = lambda i: jax.tree.map(lambda x: x[i], candidates.plans)
    check = lambda x: certify(transfer, x, substeps=substeps, backend=backend)

    def promising(carry: _Progress) -> Array:
        # The coarse mesh costs up to about this much.
        may_win = candidates.duration[carry.next] < 1.02 * carry.best.duration
        return carry.retry | (carry.next < NUM_CANDIDATES) & may_win

    def attempt(carry: _Progress) -> _Progress:
        i, retry, last = carry[:3]
        plan = choose(retry, last.plan, plan_at(i))
        first = jnp.where(promising(carry), jnp.where(retry, last.mode, mode), FINISHED)
        fineness = jnp.where(retry, 8, 1)
        found = refine(transfer, length, plan, first, fineness, substeps, backend)
        *checked, survives = check(found)
        shorter = found.duration < carry.best.duration
        kept = choose(shorter & survives, (found, *checked), carry[3:])
        return _Progress(i + ~retry, shorter & ~survives & ~retry, found, *kept)

    nothing = blank(transfer, length, plan_at(0), substeps, backend)
    unchecked = jax.tree.map(jnp.zeros_like, jax.eval_shape(check, nothing)[:2])
    start = _Progress(jnp.array(0), jnp.array(False), nothing, nothing, *unchecked)
    end = lax.while_loop(promising, attempt, start)
    return end.best, end.certificate, end.replay
