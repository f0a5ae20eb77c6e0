"""Which code may import which."""

import ast
import graphlib

import pytest

from support import ROOT

LAYERS = [
    "version", "domain", "progress", "startup", "io", "signals", "datasets", "zoo", "runtime", "exporting", "reports",
    "evaluation", "cohorts", "networks", "training", "api", "nn", "plugin", "cli", "__main__",
]  # fmt: skip
TORCH_SIDE = ("networks", "training", "api")
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "sleepzoo").rglob("*.py")
}


def imports(path):
    """Every module that a file imports, at its top or inside a function."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, path
            for alias in node.names:
                yield submodule if (submodule := f"{node.module}.{alias.name}") in MODULES else node.module


def test_a_layer_imports_only_those_before_it():
    for module, path in MODULES.items():
        if module == "sleepzoo":
            continue
        layer = module.split(".")[1]
        for name in imports(path):
            package, other, *_ = *name.split("."), "api"
            assert package != "sleepzoo" or other in LAYERS[: LAYERS.index(layer) + 1], (path, name)
            assert package not in ("torch", "accelerate") or layer in TORCH_SIDE, path
            assert not package.startswith("sleepzoo_"), path


def test_no_modules_import_each_other_even_inside_functions():
    graph = {module: set(imports(path)) & set(MODULES) - {module} for module, path in MODULES.items()}
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        pytest.fail(" <- ".join(error.args[1]))


def test_plugins_use_only_public_names_and_never_each_other():
    for path in (ROOT / "plugins").rglob("*.py"):
        package = path.relative_to(ROOT / "plugins").parts[0]
        for name in imports(path):
            if name.startswith("sleepzoo"):
                assert name in ("sleepzoo.nn", "sleepzoo.plugin") or name.split(".")[0] == package, (path, name)
