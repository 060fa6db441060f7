import ast
import re
import subprocess
import sys
from pathlib import Path

import jaxsta as sta

ROOT = Path(__file__).parents[1]
LAYERS = {
    "mechanics": 0,
    "systems": 0,
    "protocols": 1,
    "shapes": 1,
    "simulation": 2,
    "design": 3,
    "plot": 4,
    "storage": 4,
}


def test_importing_has_no_side_effects():
    code = (
        "import sys, jax; before = dict(jax.config.values); import jaxsta;"
        "assert dict(jax.config.values) == before;"
        "assert not {'matplotlib', 'casadi'} & set(sys.modules);"
        # This raises once a back end has started, as `jax.distributed.initialize` does.
        "jax.config.update('jax_num_cpu_devices', 3)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)


def test_imports_point_one_way():
    for path in set((ROOT / "jaxsta").rglob("*.py")) - {
        ROOT / "jaxsta" / "__init__.py"
    }:
        parts, text = (
            path.relative_to(ROOT / "jaxsta").with_suffix("").parts,
            path.read_text("utf-8"),
        )
        assert "jax._src" not in text
        assert "import diffrax" not in text or parts[0] == "simulation"
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for name in (
                    [node.module] if node.module else [x.name for x in node.names]
                ):
                    assert LAYERS.get(name.split(".")[0], -1) <= LAYERS.get(
                        parts[0], -1
                    ), path


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    for module in (sta, sta.systems, sta.shapes, sta.plot):
        assert [
            x for x in module.__all__ if not re.search(rf"`(\w+\.)?{x}\b", text)
        ] == []
