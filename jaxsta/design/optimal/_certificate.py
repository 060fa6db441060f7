"""Evidence that a time-optimal protocol works, and is locally optimal."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._report import AbstractReport, Rows
from ...compiler._backend import Backend
from ...compiler._cache import compiled
from ...compiler._scalars import join, split
from ...mechanics._allowance import gauge
from ...mechanics._transfer import Transfer, bounds, limited
from ...protocols._base import saturate
from ...protocols._table import Path
from ...simulation._solver import accelerate
from .._replay import Nodes, Table, path_through, replay
from ._arcs import Plan
from ._refine import Refined
from ._shooting import STATE_LIMITS

# The share of the motion's range by which a replay may miss, or of a limit's size overstep.
TOLERANCE = 1e-6
# A coordinate that hardly moves counts as having this share of its natural range.
_STILL = 1e-2
# The last bits of a state that a replay may lose, for a short move far from the origin.
_ROUNDING = 1e3
# Room in the replay for each of the optimiser's steps, and points checked in each interval.
_NODES_IN_A_STEP, _POINTS = 12, 9
# Pontryagin's conditions hold to this share of their terms, as the costates are meshed.
_PONTRYAGIN = 1e-3
# A limit this near, as a share of its size, binds.
_BINDS = 1e-4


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


def table_of(transfer: Transfer, plan: Plan) -> Table:
    """The plan's inputs, clipped as the simulator will clip them."""
    low, high = (x[None] for x in bounds(transfer, "input"))
    inputs = saturate(low * (1 - plan.shares) + high * plan.shares, low, high)
    return Table.of(transfer, plan.times, inputs)


def _nearest_to_a_limit(transfer: Transfer, plan: Plan, path: Path) -> Float[Array, ""]:
    """The largest excess over the limits on the state; -1 if there are none."""
    quantities, shares = limited(transfer, STATE_LIMITS), jnp.linspace(0, 1, _POINTS)
    if not quantities:
        return jnp.array(-1.0)
    limits = gauge(transfer, quantities).with_rounding(jnp.zeros(()))

    def excess(i: Array, share: Array) -> Array:
        motion = path.within(i, share)
        values = [motion[STATE_LIMITS.index(x)] for x in quantities]
        # A move may begin or end on a limit without being held back by it.
        inside = (path.times[i] > plan.times[2]) & (path.times[i + 1] < plan.times[-3])
        over = limits.excess(jnp.concatenate(values)).max()
        counts = (inside | (over > TOLERANCE / 10)) & (
            path.times[i + 1] > path.times[i]
        )
        return jnp.where(counts, over, -1.0)

    along = jax.vmap(excess, (None, 0))
    return jax.vmap(along, (0, None))(jnp.arange(len(path.times) - 1), shares).max()


def _lands(transfer: Transfer, path: Path, least_range: Array) -> tuple[Array, Array]:
    """The miss of the target, and whether it is small beside the motion's own range."""
    states = jnp.stack([path.position, path.velocity], axis=1)
    gap = jnp.abs(states[-1].at[0].add(-transfer.target))
    size = jnp.maximum(jnp.ptp(states, axis=0), least_range)
    allowed = jnp.clip(TOLERANCE, TOLERANCE / 10 * size, TOLERANCE * size)
    rounding = _ROUNDING * jnp.finfo(gap.dtype).eps * jnp.abs(states).max(axis=0)
    return gap.max(), jnp.all(gap <= allowed + rounding)


@compiled("substeps", small=True)
def certify(
    transfer: Transfer, found: Refined, *, substeps: int, backend: Backend
) -> tuple[Certificate, Nodes, Bool[Array, ""]]:
    """The certificate, the plan's replay, and whether the plan survives it."""
    system, n = transfer.system, transfer.num_coordinates
    plan, bang_bang = found.plan, ~found.layout.free_inputs
    table = table_of(transfer, plan)
    inputs, least_range = table.inputs[:, 0], _STILL * found.scales.state.reshape(2, n)
    planned = jnp.maximum(jnp.ptp(plan.states, axis=0).reshape(2, n), least_range)
    nodes = replay(table, planned, _NODES_IN_A_STEP * substeps * len(inputs), backend)
    path = path_through(table, nodes, backend)
    miss, lands = _lands(transfer, path, least_range)
    over = _nearest_to_a_limit(transfer, plan, path)
    violation = jnp.maximum(over, 0.0)

    def hamiltonian(u: Array, x: Array, p: Array) -> Array:
        a = join(accelerate(*split((system, x[:n], x[n:], u)), backend=backend.exact()))
        return 1 + p[:n] @ x[n:] + p[n:] @ a

    # The multipliers of the shooting problem are the costates at each interval's end.
    energy, switching = jax.vmap(jax.value_and_grad(hamiltonian))(
        inputs, plan.states[1:], plan.costates
    )
    wrong_way = jnp.where(plan.shares > 0.5, switching, -switching)
    obeyed = jnp.all(
        wrong_way <= _PONTRYAGIN * jnp.abs(switching).max(axis=0, keepdims=True)
    )
    binds = over > -_BINDS
    certificate = Certificate(
        miss,
        violation,
        plan.times[1:],
        plan.costates,
        switching,
        energy,
        found.converged,
        bang_bang,
        binds,
        bang_bang & ~binds & obeyed & jnp.all(jnp.abs(energy) < _PONTRYAGIN),
    )
    return certificate, nodes, lands & (violation <= TOLERANCE)
