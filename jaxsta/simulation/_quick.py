"""An optimiser's inner loop needs quick runs: by RK4, with no estimate of their error."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arguments import has_tracer
from .._numerics import steps_for
from ..compiler._backend import Backend, is_traced
from ..mechanics._rates import MOST_PERIODS_IN_A_DESIGN, check_periods
from ..mechanics._scales import time_scales
from ..mechanics._transfer import Transfer
from ..protocols._base import AbstractProtocol
from ..protocols._kept import unwrapped
from ..protocols._reference import fastest_rate
from .dispatch import Scheme, across
from .ensembles import NO_NOISE, Holds, Members, quickest_rate, timed
from .integration import (
    ONLY_THE_END,
    RADAU,
    Mesh,
    Run,
    Tolerance,
    Wanted,
    rollout,
    segments,
    subdivide,
)
from .results import Ends, SweepResult, final_errors, if_defined, observed_outputs

# RK4 steps across a move where they cannot be calibrated: under a JAX transformation.
DEFAULT_STEPS, _FEWEST_STEPS = 64, 6


def quick_run(
    protocol: AbstractProtocol,
    member: Members,
    steps: int,
    backend: Backend,
    times: Any = (),
) -> Run:
    """Run one member that has no noise, and record it at these `times`."""
    mesh = subdivide(segments(protocol, NO_NOISE, times), steps)
    return rollout(protocol, member, mesh, "rk4", backend, Wanted(times=len(times)))


def quick_ends(
    protocol: AbstractProtocol,
    members: Members,
    holds: Holds,
    steps: int,
    backend: Backend,
    devices: tuple = (),
    wanted: Wanted = ONLY_THE_END,
) -> tuple[Float[Array, "members 2 coordinates"], dict[str, Array]]:
    """Run these members side by side on these `devices`. Give their ends, and what was observed."""
    mesh = subdivide(segments(protocol, holds), steps)

    def run(
        own: tuple, common: Members, protocol: Any, mesh: Mesh, wanted: Wanted
    ) -> tuple:
        member = common._replace(number=own[0], rows=own[1])
        return rollout(protocol, member, mesh, "rk4", backend, wanted)[:2]

    together = across(jax.vmap(run, (0, None, None, None, None)), devices)
    common = timed(members, holds, protocol).common()
    return together(members[:2], common, protocol, mesh, wanted)


def scored(
    protocol: AbstractProtocol,
    members: Members,
    tolerance: Tolerance,
    final: Array,
    observed: dict[str, Array],
) -> SweepResult:
    ok = jnp.all(jnp.isfinite(final), axis=(1, 2))
    outputs = final_errors(protocol.transfer, members, tolerance, final)
    outputs |= observed_outputs(observed, ok)
    ends = Ends(final[:, 0], final[:, 1], if_defined(ok, outputs), outputs)
    return ends.result(unwrapped(protocol))


def _if_splitting(steps: int, mesh: Mesh) -> int:
    """Give the fewest steps in place of a count that would leave every segment whole."""
    return (
        steps if steps * np.diff(mesh.times).max() > mesh.times[-1] else _FEWEST_STEPS
    )


def usual_steps(mesh: Mesh, tolerance: Tolerance) -> int:
    """Count the RK4 steps that most runs need for about 1e-4 in the final state, from the poles."""
    radians = float(tolerance.nominal.rate) * float(mesh.times[-1])
    return _if_splitting(steps_for(radians, 2.0, least=48, growth=2), mesh)


def quick_steps(scheme: Scheme, least: int = _FEWEST_STEPS) -> int:
    """Count them from the steps that a sweep needs."""
    steps = scheme.steps * {"dopri8": 4, "tsit5": 1}.get(scheme.methods[0], 0.5)
    if scheme.methods == (RADAU,):  # RK4 is stable up to 2.78 radians in a step.
        steps = max(
            steps,
            float(scheme.tolerance.nominal.rate) * float(scheme.mesh.times[-1]) / 2,
        )
    return max(
        least,
        _if_splitting(steps_for(steps, 1, least=_FEWEST_STEPS, growth=2), scheme.mesh),
    )


def steps_for_poles(transfer: Transfer, duration: Array) -> int:
    """Count the RK4 steps that resolve the system's own fastest motion, without simulating."""
    rate = time_scales(transfer)[1]
    if has_tracer((rate, duration)) or not np.isfinite(rate):
        return DEFAULT_STEPS
    return _for_radians(float(rate) * float(duration))


def _for_radians(radians: float) -> int:
    check_periods(radians, MOST_PERIODS_IN_A_DESIGN)
    return steps_for(radians, 1 / 4, least=48, growth=2)


def steps_for_members(protocol: AbstractProtocol, members: Members) -> int:
    """Do the same for members whose parameters make them quicker than the nominal system; or 0."""
    if not members.varies_parameters() or is_traced(protocol, members):
        return 0
    rate = float(quickest_rate(protocol, members, impacts=False))
    is_quicker = rate > float(fastest_rate(protocol))
    return _for_radians(rate * float(protocol.duration)) if is_quicker else 0
