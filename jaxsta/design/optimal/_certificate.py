"""Evidence that a time-optimal protocol works, and is locally optimal."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._report import AbstractReport, Rows
from ...compiler._backend import Backend
from ...compiler._program import join, split
from ...mechanics._transfer import Transfer, bounds, excess, limited
from ...simulation._solver import accelerate
from .._replay import replay
from ._arcs import Plan
from ._refine import Refined
from ._shooting import STATE_LIMITS

TOLERANCE = 1e-6


class Certificate(AbstractReport):
    """What was checked about a time-optimal protocol. It shows local optimality only.

    Attributes:
        miss: the largest error of the final (q, v) in an independent adaptive replay.
        limit_violation: the most that any limit is overstepped in that replay, between
            the nodes too, as a share of the limit's size.
        times: where the next four are given.
        costates: p, for (q, v), in H = 1 + p . f.
        switching_functions: dH/du. An input belongs on its lower limit where this is
            positive, and on its upper limit where it is negative.
        hamiltonian: H, which is 0 all along an optimal move.
        converged: False if the optimiser ran out of iterations. The move then works,
            but a shorter one is near.
        bang_bang: whether every input is always on a limit, with exact switching times.
        state_limit_active: whether a limit on position or velocity binds.
        obeys_pontryagin: whether the test applies, the inputs follow the switching
            functions' signs, and H is 0. `verdict` says this in words.
    """

    miss: Float[Array, ""]
    limit_violation: Float[Array, ""]
    times: Float[Array, " nodes"]
    costates: Float[Array, "nodes states"]
    switching_functions: Float[Array, "nodes inputs"]
    hamiltonian: Float[Array, " nodes"]
    converged: Bool[Array, ""]
    bang_bang: Bool[Array, ""]
    state_limit_active: Bool[Array, ""]
    obeys_pontryagin: Bool[Array, ""]

    @property
    def verdict(self) -> str:
        if self.obeys_pontryagin:
            return "the inputs obey Pontryagin's principle: a local optimum"
        if not self.converged:
            return "not shown: the optimiser was still gaining; resume it with `guess=`"
        kind = "bang-bang, with exact switches" if self.bang_bang else "meshed"
        if self.state_limit_active:
            reason = "a limit on position or velocity binds, where the costates jump"
        elif not self.bang_bang:
            reason = "an input leaves its limits, as on a singular arc"
        else:
            return (
                "the inputs do not obey Pontryagin's principle: a shorter move is near"
            )
        return (
            f"{kind}; a local optimum, but Pontryagin's test does not apply: {reason}"
        )

    def _rows(self) -> Rows | None:
        if np.ndim(self.miss):
            return None
        return [
            ("replay miss", f"{float(self.miss):.2g}"),
            (
                "limit violation",
                f"{float(self.limit_violation):.2g} of the limit's size",
            ),
            ("optimality", self.verdict),
        ]


def held_inputs(transfer: Transfer, plan: Plan) -> Float[Array, "stages inputs"]:
    low, high = bounds(transfer, "input")
    return low[None] * (1 - plan.shares) + high[None] * plan.shares


@functools.partial(jax.jit, static_argnums=2)
def certify(
    transfer: Transfer, found: Refined, backend: Backend
) -> tuple[Certificate, Bool[Array, ""]]:
    """The certificate, and whether the plan survives replay."""
    system, n = transfer.system, transfer.num_coordinates
    plan, bang_bang = found.plan, ~found.layout.free_inputs
    inputs = held_inputs(transfer, plan)
    sizes = jnp.minimum(found.scales.state, 1.0)
    both_ends = jnp.stack([inputs, inputs], axis=1)
    path = replay(
        system, transfer.start, plan.times, both_ends, 3e-12 * sizes.min(), backend
    )
    gap = jnp.abs(
        jnp.concatenate([path.position[-1] - transfer.target, path.velocity[-1]])
    )

    over, along = jnp.array(-1.0), jax.vmap(path.within, (None, 0))
    motion = jax.vmap(along, (0, None))(jnp.arange(len(inputs)), jnp.linspace(0, 1, 33))
    for quantity in limited(transfer, STATE_LIMITS):
        values = motion[STATE_LIMITS.index(quantity)].reshape(-1, n)
        # A move may begin or end on a limit without being held back by it.
        each = jax.vmap(
            lambda x, quantity=quantity: excess(transfer, quantity, x).max()
        )(values)
        inside = (jnp.arange(len(each)) > 66) & (jnp.arange(len(each)) < len(each) - 66)
        over = jnp.maximum(
            over, jnp.where(inside | (each > TOLERANCE / 10), each, -1.0).max()
        )
    violation = jnp.maximum(
        jnp.maximum(over, jnp.max(jnp.abs(plan.shares - 0.5)) * 2 - 1), 0.0
    )

    def hamiltonian(u: Array, x: Array, p: Array) -> Array:
        a = join(accelerate(*split((system, x[:n], x[n:], u)), backend=backend.exact()))
        return 1 + p[:n] @ x[n:] + p[n:] @ a

    # The multipliers of the shooting problem are the costates at each interval's end.
    energy, switching = jax.vmap(jax.value_and_grad(hamiltonian))(
        inputs, plan.states[1:], plan.costates
    )
    wrong_way = jnp.where(plan.shares > 0.5, switching, -switching)
    obeyed = jnp.all(wrong_way <= 1e-3 * jnp.abs(switching).max(axis=0, keepdims=True))
    binds = over > -1e-4
    certificate = Certificate(
        gap.max(),
        violation,
        plan.times[1:],
        plan.costates,
        switching,
        energy,
        found.converged,
        bang_bang,
        binds,
        bang_bang & ~binds & obeyed & jnp.all(jnp.abs(energy) < 1e-3),
    )
    # A move of nanometres must hit its target to a like share of its own size.
    on_target = jnp.all(gap <= TOLERANCE * jnp.minimum(100 * sizes, 1.0))
    return certificate, on_target & (violation <= TOLERANCE)
