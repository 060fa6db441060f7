import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

PROGRAM = """
import json, sys, jax, jax.numpy as jnp, jaxsta as sta
jax.config.update("jax_enable_x64", True)
lowered = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **x: "to_mlir" in event and lowered.append(x.get("fun_name"))
)
stiffness = float(sys.argv[1])
spring = sta.System(lambda q, v, p: (v @ v - stiffness * q @ q) / 2)
move = sta.shortcut(sta.Transfer(spring, [0, 0], [1, 2]), 1.0)
assert move.transfer.system.lagrangian is spring.lagrangian
print(json.dumps([move.input(0.5).tolist(), "jit(audited)" in lowered]))
"""


@pytest.mark.slow
def test_a_new_process_traces_only_what_has_changed(tmp_path):
    def was_traced(stiffness):
        settings = {
            "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
            "JAXSTA_CACHE_DIR": str(tmp_path / "own"),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        output = subprocess.check_output(
            [sys.executable, "-c", PROGRAM, str(stiffness)],
            env=os.environ | settings,
            cwd=Path(__file__).parents[2],
        )
        force, traced = json.loads(output)
        assert_allclose(force, [stiffness / 2, stiffness])
        return traced

    assert was_traced(3)
    for file in (tmp_path / "own").iterdir():
        file.write_bytes(file.read_bytes()[:-9])
    # The damaged files are written anew, whatever JAX's own cache holds.
    assert was_traced(3)
    assert not was_traced(3)
    assert was_traced(5)
