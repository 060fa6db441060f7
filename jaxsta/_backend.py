"""The XLA settings and tricks that pay on a CPU, and the check that confines them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ._arguments import has_tracer

# Older XLA removes optimisation barriers before it fuses, unless told not to.
_BARRIERS_HOLD = jax.__version_info__ >= (0, 12)

_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # Kernels of a few microseconds lose more by changing threads than they gain.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner"
    + ("" if _BARRIERS_HOLD else ",cse_barrier_expander"),
}

_constant = jax.jit(lambda: 0)


def is_traced(*trees: PyTree) -> bool:
    """Whether a JAX transformation is at work on `trees`, or `jit` around the call."""
    return has_tracer(trees) or has_tracer(_constant())


def on_cpu() -> bool:
    device = getattr(jax.config, "jax_default_device", None)
    return (getattr(device, "platform", device) or jax.default_backend()) == "cpu"


@jax.custom_jvp
def _divide_by_one(x: Array) -> Array:
    # XLA never repeats a division, and cannot tell that this one does nothing.
    return x / (x * 0 + 1)


_divide_by_one.defjvps(lambda tangent, _, x: tangent / (x * 0 + 1))


class Backend(NamedTuple):
    """How code is being compiled. It is static, and travels with the traced code."""

    cpu: bool
    has_options: bool = False

    def fence(self, x: Array) -> Array:
        """`x`, computed once and stored.

        XLA's CPU kernels have one output each, and each recomputes all the cheap work
        upstream of it. Unchecked, that grows exponentially along a Runge-Kutta step.
        """
        if not self.cpu or not jnp.issubdtype(x.dtype, jnp.floating):
            return x
        if _BARRIERS_HOLD or self.has_options:
            return lax.optimization_barrier(x)
        return _divide_by_one(x)


def compiled(*static_argnames: str) -> Callable[[Callable], Callable]:
    """Like `jax.jit`, for a function with the keyword `backend`, which this supplies.

    Compiler options raise under an outer transformation, so only untraced calls on a
    CPU get them.
    """

    def decorate(function: Callable) -> Callable:
        jit = functools.partial(jax.jit, static_argnames=(*static_argnames, "backend"))
        plain, tuned = jit(function), jit(function, compiler_options=_CPU_OPTIONS)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            cpu = on_cpu()
            if cpu and not is_traced(args, kwargs):
                return tuned(*args, **kwargs, backend=Backend(True, True))
            return plain(*args, **kwargs, backend=Backend(cpu))

        return call

    return decorate
