"""Mark where XLA's CPU kernels end.

Left alone, XLA gives each array a kernel of its own, which recomputes all the cheap work
upstream of it. That repeats the dynamics for every coordinate, and grows exponentially
along a Runge-Kutta step. The one operation that it fuses with several outputs is a
reduction of several arrays, so `store` adds a zero to each array in one such reduction.
`fence` ends a kernel at one value. Both are primitives, so that they take effect after
`vmap` and autodiff. `store` acts only on a CPU.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

_store = Primitive("jaxsta_store")
_store.multiple_results = True
_fence = Primitive("jaxsta_fence")


def _on_some(
    function: Callable, items: Sequence, chosen: Callable[[Any], bool]
) -> list:
    """Return `items`, with the chosen ones replaced by `function` of them all."""
    some = [x for x in items if chosen(x)]
    results = iter(function(*some) if some else ())
    return [next(results) if chosen(x) else x for x in items]


def _bind(items: Sequence, active: bool) -> list:
    """Store real numbers and random bits. Pass counts, flags and symbolic zeros by."""
    wanted = lambda x: (
        type(x) is not ad.Zero
        and any(
            jnp.issubdtype(jnp.result_type(x), kind)
            for kind in (jnp.floating, jnp.uint32)
        )
    )
    return _on_some(lambda *xs: _store.bind(*xs, active=active), items, wanted)


def store(tree: PyTree, *, cotangents: bool = False) -> PyTree:
    """Return `tree`, unchanged. One kernel computes its arrays, or else their `cotangents`."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, _bind(leaves, not cotangents))


def fence(x: Array) -> Array:
    """Return `x`, computed once, as are its tangent and cotangent."""
    return _fence.bind(x) if jnp.issubdtype(jnp.result_type(x), jnp.floating) else x


def _add_zeros(*arrays: Array) -> Sequence[Array]:
    if len(arrays) == 1:  # A reduction of one array would be merged into its readers.
        return _add_zeros(*arrays, *arrays)[:1]
    # Unlike +0, -0 changes no number, so LLVM drops the additions.
    zeros = [np.array(-0.0).astype(x.dtype) for x in arrays]
    padding = [(0, 1, 0)] + [(0, 0, 0)] * arrays[0].ndim
    padded = [lax.pad(x[None], zero, padding) for x, zero in zip(arrays, zeros)]
    return lax.reduce(padded, zeros, lambda xs, ys: list(map(lax.add, xs, ys)), (0,))


def _on_cpu(*arrays: Array, active: bool) -> list[Array]:
    result = list(arrays)
    kind = lambda x: (x.shape, x.dtype)
    for group in dict.fromkeys(map(kind, arrays if active else ())):
        result = _on_some(_add_zeros, result, lambda x, group=group: kind(x) == group)
    return result


def _jvp(primals: Sequence, tangents: Sequence, *, active: bool) -> tuple[list, list]:
    return _store.bind(*primals, active=active), _bind(tangents, active)


def _transpose(cotangents: Sequence, *primals: Any, active: bool) -> list:
    stored = _bind(cotangents, not active)
    return [c if ad.is_undefined_primal(x) else None for c, x in zip(stored, primals)]


def _batch(arrays: Sequence, axes: Sequence, *, active: bool) -> tuple[list, Sequence]:
    return _store.bind(*arrays, active=active), axes


_store.def_impl(lambda *arrays, active: list(arrays))
_store.def_abstract_eval(lambda *arrays, active: list(arrays))
ad.primitive_jvps[_store] = _jvp
ad.primitive_transposes[_store] = _transpose
batching.primitive_batchers[_store] = _batch
mlir.register_lowering(_store, lambda context, *arrays, active: list(arrays))
mlir.register_lowering(_store, mlir.lower_fun(_on_cpu), platform="cpu")

_fence.def_impl(lambda x: x)
_fence.def_abstract_eval(lambda x: x)
ad.deflinear2(_fence, lambda cotangent, _: [_fence.bind(cotangent)])
batching.defvectorized(_fence)
mlir.register_lowering(
    _fence, mlir.lower_fun(lax.optimization_barrier, multiple_results=False)
)
# XLA never repeats a division, and cannot tell that this one is by 1.
_divide = mlir.lower_fun(lambda x: x / jnp.where(x == x, 1, x), multiple_results=False)
mlir.register_lowering(_fence, _divide, platform="cpu")
