"""This module provides the XLA settings and tricks that pay on a CPU, and the check that confines
them.
"""

import contextlib
import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from .._arguments import float_type, has_tracer
from ._kernels import fence, store


def count_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


# Kernels of a few microseconds lose more by changing threads than they gain. Each scalar that
# is moved out of a loop is one more kernel to compile. The verifier checks XLA, not the program.
_NEVER = "cpu-parallel-task-assigner,while-loop-invariant-code-motion,hlo-verifier"
# Parts beyond one for each core only add their own overhead.
_PARTS = {"xla_cpu_parallel_codegen_split_count": min(count_cores(), 32)}

_QUICK_TO_RUN = {
    "xla_backend_optimization_level": 3,
    "xla_cpu_prefer_vector_width": 512,
    # Chunks already fill XLA's threads. In JAX 0.11 an FFT that waits for one of them never ends.
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": _NEVER,
    **_PARTS,
}

# Optimisers are hundreds of small kernels, whose time goes into compiling.
_QUICK_TO_COMPILE = {
    # These two copy a loop for each change, which is most of the time for nested loops.
    "xla_disable_hlo_passes": f"{_NEVER},simplify-while-loops,while-loop-constant-sinking",
    "xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE",
    "xla_backend_optimization_level": 1,
    **_PARTS,
} | ({"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {})

# Left alone, NVIDIA's assembler spills a few registers to fit one more block on a core.
GPU_OPTIONS = {"xla_gpu_ptx_compiler_extra_flags": "--minnctapersm=1"}

_OPTIONS = {
    "gpu": GPU_OPTIONS,
    "run": _QUICK_TO_RUN,
    "both": _QUICK_TO_COMPILE,
    "compile": _QUICK_TO_COMPILE | {"xla_backend_optimization_level": 0},
}

_constant = jax.jit(lambda: 0)


def _compiles_with(options: dict) -> bool:
    try:
        jax.jit(lambda x: x + 1).lower(0).compile(compiler_options=options)
    except Exception:  # Its type differs between versions.
        return False
    return True


@functools.cache
def _known_options(favour: str) -> dict:
    options = _OPTIONS[favour]
    if _compiles_with(options):
        return options
    return {name: x for name, x in options.items() if _compiles_with({name: x})}


def options_for(favour: str) -> dict:
    """Return the compiler options for an untraced call, without any that this XLA lacks."""
    return _known_options(favour if on_cpu() else "gpu")


def is_traced(*trees: PyTree) -> bool:
    """Tell whether a JAX transformation is at work on `trees`, or `jit` around the call."""
    return has_tracer(trees) or has_tracer(_constant())


def default_device() -> Any:
    """Return the device, or the platform's name, that the user has chosen; else None."""
    return getattr(jax.config, "jax_default_device", None)


def on_cpu() -> bool:
    device = default_device()
    return (getattr(device, "platform", device) or jax.default_backend()) == "cpu"


def on_the_host() -> contextlib.AbstractContextManager:
    """Make a CPU the default device, for work too small and sequential for a GPU."""
    if not on_cpu():
        with contextlib.suppress(RuntimeError):  # The user may have turned the CPU off.
            return jax.default_device(jax.local_devices(backend="cpu")[0])
    return contextlib.nullcontext()


def in_this_context(function: Callable) -> Callable:
    """Return `function` for another thread, with the JAX settings that are local to this one."""
    x64, device = float_type() == np.float64, default_device()

    def call(*args: Any) -> Any:
        with jax.enable_x64(x64), jax.default_device(device):
            return function(*args)

    return call


class Backend(NamedTuple):
    """This tells how code is being compiled. It is static, and travels with the traced code."""

    cpu: bool
    optimised: bool = True
    fast_trig: bool = True
    # Whether XLA's own threads share out each kernel, which must then have one output.
    threaded: bool = False
    # Whether a GPU's kernels must leave registers for derivatives.
    for_gradients: bool = False
    # Whether the code is sure not to be differentiated, which lets its kernels be longer.
    final: bool = False
    # Whether a CPU leaves results to the kernel that reads them, as a GPU always does.
    merged: bool = False
    # Whether steps are cut where the command meets a limit, which takes more code.
    cuts: bool = False
    # If not 0, a run with stops gets so many turns beyond its mesh's, and no loop or branch
    # depends on the members. A GPU then never waits for the host.
    spare_turns: int = 0

    def exact(self) -> "Backend":
        """Return a back end with XLA's own sine and cosine."""
        return self._replace(fast_trig=False)

    def store(self, tree: PyTree) -> PyTree:
        """Return `tree`, computed by one kernel and stored."""
        if self.threaded:
            return jax.tree.map(fence, tree)
        return store(tree) if self.cpu and not self.merged else tree
