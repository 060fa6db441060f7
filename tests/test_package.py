import ast
import collections
import graphlib
import inspect
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import equinox as eqx

import jaxsta as sta

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "jaxsta"
# What each part may import, besides itself and the package's own small helpers.
BELOW = {"compiler": set(), "solvers": {"compiler"}, "formats": {"compiler"}}
BELOW["mechanics"] = {"compiler", "formats"}
BELOW["systems"] = {"formats", "mechanics"}
BELOW["protocols"] = {"mechanics", *BELOW["mechanics"]}
BELOW["shapes"] = {"protocols"}
BELOW["simulation"] = {"protocols", *BELOW["protocols"]}
BELOW["design"] = {"simulation", "solvers", "shapes", *BELOW["simulation"]}
BELOW["plot"] = BELOW["storage"] = {"design", "systems", *BELOW["design"]}
# Each of these is used only through its `__init__`, and only by those after it.
STAGES = ["ensembles", "observables", "integration", "results", "dispatch"]
SOURCES = {x: x.read_text("utf-8") for x in PACKAGE.rglob("*.py")}


def imports():
    """The package's modules, each with those that it imports, for type checking too."""
    paths = {
        x.relative_to(PACKAGE).with_suffix("").parts: x for x in PACKAGE.rglob("*.py")
    }
    graph = {module: set() for module in paths if module != ("__init__",)}
    for module in graph:
        for node in ast.walk(ast.parse(paths[module].read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = module[: -node.level] + tuple(
                    filter(None, (node.module or "").split("."))
                )
                for name in (x.name for x in node.names):
                    places = (
                        base,
                        (*base, name),
                        (*base, name, "__init__"),
                        (*base, "__init__"),
                    )
                    graph[module].add(next(x for x in places if x in paths))
    return graph


def test_importing_has_no_side_effects():
    code = (
        "import sys, jax; before = dict(jax.config.values); import jaxsta;"
        "assert dict(jax.config.values) == before;"
        "assert not {'matplotlib', 'casadi', 'lxml', 'diffrax'} & set(sys.modules);"
        # A GPU's machine may have only JAX's own family of packages.
        "assert not {'platformdirs', 'psutil', 'tqdm'} & set(sys.modules);"
        "jaxsta.System(lambda q, v, p: v @ v);"
        # This raises once a back end has started, as `jax.distributed.initialize` does.
        "jax.config.update('jax_num_cpu_devices', 3)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)


def test_imports_point_one_way():
    for module, imported in imports().items():
        allowed = {module[0], *BELOW.get(module[0], ())}
        assert {x[0] for x in imported if x[0] in BELOW} <= allowed, module
        if module[0] == "design":
            insides = [x for x in imported if len(x) >= 3 and x[2] != "__init__"]
            families = {x[1] for x in insides if x[0] == "design"}
            assert families <= {module[1]}, module
        if module[0] == "simulation":
            protocols = {x[1] for x in imported if x[0] == "protocols"}
            assert protocols <= {
                "_base",
                "_checks",
                "_kept",
                "_periods",
                "_reference",
                "_settling",
            }, module
        for x in imported:
            if x[0] == "simulation" and x[1] in STAGES and x[:2] != module[:2]:
                assert x[2] == "__init__", module
                if module[0] == "simulation" and module[1] in STAGES:
                    assert STAGES.index(x[1]) < STAGES.index(module[1]), module


def test_imports_form_no_circle():
    graph = imports()
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(graph)


def test_each_library_is_used_in_its_place():
    for path in PACKAGE.rglob("*.py"):
        text, folder = path.read_text("utf-8"), path.relative_to(PACKAGE).parts[0]
        assert "jax._src" not in text
        assert "import diffrax" not in text or folder == "simulation"
        assert "jax.extend" not in text or folder == "compiler"


def test_no_folder_has_over_twenty_files():
    for top in ("benchmarks", "docs", "experiments", "jaxsta", "tests"):
        files = (
            x for x in (ROOT / top).rglob("*") if x.is_file() and x.suffix != ".pyc"
        )
        folder, count = collections.Counter(x.parent for x in files).most_common(1)[0]
        assert count <= 20, folder


def test_no_two_classes_share_a_name():
    names = re.findall(r"^class _?(\w+)", "".join(SOURCES.values()), re.M)
    assert [x for x, count in collections.Counter(names).items() if count > 1] == []


def test_the_version_is_the_changelogs():
    changelog = (ROOT / "CHANGELOG.md").read_text("utf-8")
    assert re.search(r"^## (\S+)", changelog, re.M)[1] == sta.__version__


def is_documented(x):
    """By its source, as a dataclass that has no docstring makes one of its signature."""
    if not (inspect.isclass(x) or inspect.isfunction(x)):
        return bool(x.__doc__)
    return bool(
        ast.get_docstring(ast.parse(textwrap.dedent(inspect.getsource(x))).body[0])
    )


def test_a_module_class_with_no_docstring_is_noticed():
    class Bare(eqx.Module):
        x: float

    assert Bare.__doc__ and not is_documented(Bare)


def test_the_reference_has_every_public_name_with_its_arguments():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    first_column = " ".join(re.findall(r"^\|(.*?)\|", text, re.M))
    for module in (sta, sta.systems, sta.shapes, sta.plot):
        prefix = "" if module is sta else module.__name__.removeprefix("jaxsta.") + "."
        for name in module.__all__:
            assert re.search(rf"`{prefix}{name}\b", text), name
            assert is_documented(getattr(module, name)), name
            for listed in re.findall(rf"`{prefix}{name}\((.*?)\)`", first_column):
                parameters = inspect.signature(getattr(module, name)).parameters
                names = [x.split("=")[0] for x in listed.split(", ") if x != "*"]
                assert names == [
                    x for x in parameters if x != "style" and x[0] != "_"
                ], name
