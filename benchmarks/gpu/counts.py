"""Compile for a GPU that is not there, and count what XLA made of the program."""

import re
import shutil
from importlib import metadata
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

from benchmarks.gpu.programs import Program
from jaxsta.compiler._backend import GPU_OPTIONS

_DESCRIPTION = """
gpu_device_info {{
  cuda_compute_capability {{ major: {major} }}
  core_count: {cores} fpus_per_core: {units} clock_rate_ghz: {clock}
  memory_bandwidth: {bandwidth} l2_cache_size: {cache} device_memory_size: 85000000000
  shared_memory_per_block: 49152 shared_memory_per_block_optin: {shared}
  shared_memory_per_core: {shared_in_all}
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
}}
platform_name: "CUDA"
device_description_str: "{name}"
"""
# The 80 GB SXM models, from NVIDIA's data sheets.
_FIELDS = "major cores units clock bandwidth cache shared shared_in_all".split()
GPUS = {
    "A100": (8, 108, 64, 1.41, 2039 * 10**9, 40 << 20, 163 << 10, 164 << 10),
    "H100": (9, 132, 128, 1.98, 3352 * 10**9, 50 << 20, 227 << 10, 228 << 10),
}
_NO_SPILLS = {"xla_gpu_fail_ptx_compilation_on_register_spilling": True}
# Instructions that launch nothing.
_FREE = set("bitcast constant get-tuple-element parameter tuple while".split())


class Counts(NamedTuple):
    callbacks: int
    spills: bool
    # Whether it spills under a user's `jit` that is not given `GPU_OPTIONS`.
    needs_options: bool
    # Loops of unknown length and branches, for each of which the host must read a value.
    waits: int
    launches_in_loops: int
    products_without_precision: int


def missing_tools() -> str | None:
    """What to install, if anything."""
    needed, version = ("jax-cuda13-plugin", "jax-cuda13-pjrt"), jax.__version__
    installed = {x.name.replace("_", "-"): x.version for x in metadata.distributions()}
    if any(installed.get(name) != version for name in needed):
        packages = " ".join(f"{name}=={version}" for name in needed)
        return f"XLA's CUDA compiler is missing. Run: pip install --no-deps {packages}"
    if not (shutil.which("ptxas") or "nvidia-cuda-nvcc" in installed):
        return "ptxas is missing. Run: pip install nvidia-cuda-nvcc"
    return None


def absent_devices(name: str, count: int) -> tuple:
    config = _DESCRIPTION.format(name=name, **dict(zip(_FIELDS, GPUS[name])))
    topology = topologies.get_topology_desc(
        platform="cuda", topology=f"1x1x{count}", target_config=config
    )
    return tuple(topology.devices)


def lowered(program: Program, devices: tuple) -> Any:
    mesh = jax.sharding.Mesh(np.array(devices), ("members",))
    whole = jax.NamedSharding(mesh, jax.P())
    like = lambda x: jax.ShapeDtypeStruct(
        np.shape(x), jax.typeof(x).dtype, sharding=whole
    )
    function = jax.jit(program.build(devices))
    return function.lower(*jax.tree.map(like, program.arguments))


def products_without_precision(module: str) -> int:
    products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", module)
    return sum("HIGHEST" not in line for line in products)


def _longest_array(loop: str) -> int:
    shapes = re.findall(r"\[(\d+)", loop.partition(" while(")[0])
    return max(map(int, shapes), default=0)


def _tally(computations: dict[str, str], name: str, members: int) -> tuple[int, int]:
    """One computation's own launches, and those of its loops."""
    own = inside = 0
    for line in computations[name].splitlines():
        operation = re.search(r" = (?:\(.*?\)|\S+) ([\w-]+)\(", line)
        own += bool(operation) and operation[1] not in _FREE
        if operation and operation[1] == "while" and _longest_array(line) >= members:
            known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            count = int(known[1]) if known else 1
            body = _tally(
                computations, re.search(r"body=%?([\w.-]+)", line)[1], members
            )
            inside += count * sum(body)
    return own, inside


def _without_spills(low: Any, options: dict) -> str | None:
    try:
        return low.compile(options | _NO_SPILLS).as_text()
    except jax.errors.JaxRuntimeError as error:
        if "spill" not in str(error):
            raise
        return None


def count(program: Program, devices: tuple) -> Counts:
    low = lowered(program, devices)
    plain = _without_spills(low, {}) if program.is_traced else None
    clean = plain or _without_spills(low, GPU_OPTIONS)
    needs_options = program.is_traced and not plain
    text = clean or low.compile(GPU_OPTIONS).as_text()
    pattern = r"^(ENTRY )?%?([\w.-]+) [^\n]*\{\n(.*?)^\}"
    computations = {
        "ENTRY" if entry else name: body
        for entry, name, body in re.findall(pattern, text, re.S | re.M)
    }
    inside = _tally(computations, "ENTRY", program.fewest_members)[1]
    loops = re.findall(r" while\(.*", text)
    waits = sum("known_trip_count" not in x for x in loops) + text.count(
        " conditional("
    )
    callbacks = len(re.findall(r'custom_call_target="[^"]*callback', text))
    loose = products_without_precision(low.as_text())
    return Counts(callbacks, not clean, needs_options, waits, inside, loose)
