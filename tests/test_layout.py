"""The package is in layers, no two of its files import each other, and each folder says what it is for."""

import ast
from functools import cache
from pathlib import Path

ROOT = Path(__file__).parents[1]
# Each imports only from itself and from the lines above, as in docs/architecture.md.
LAYERS = [
    "errors onsets stored.stamps",
    "io",
    "core",
    "stored",
    "detector",
    "features",
    "strength",
    "networks",
    "fusion",
    "families",
    "recipes",
    "stored.novelties",
    "stored.methods",
    "methods",
    "notes",
    "inference",
    "api loss",
    "corpus",
    "stream",
    "export evaluation",
    "tools",
    "plot",
    "train",
    "review",
    "cli",
    "__main__",
]
LEVELS = {name: level for level, names in enumerate(LAYERS) for name in names.split()}


def module_name(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    parts = parts if parts[0] == "torchonset" else ("torchonset", *parts)
    return ".".join(parts).removesuffix(".__init__")


FILES = {module_name(path): path for top in ("torchonset", "train") for path in (ROOT / top).rglob("*.py")}


@cache
def imported_by(module):
    """The package's modules that a module imports anywhere, also inside functions and for types alone."""
    path, names = FILES[module], []
    package = module.split(".") if path.name == "__init__.py" else module.split(".")[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else []
            source = ".".join([*base, *filter(None, [node.module])])
            names += [f"{source}.{a.name}" if f"{source}.{a.name}" in FILES else source for a in node.names]
    # The front page holds the version, and imports what it offers only on first use.
    return {name for name in names if name in FILES} - {"torchonset", module}


def layer(module):
    _, *parts = module.split(".")
    return ".".join(parts[:2]) if ".".join(parts[:2]) in LEVELS else parts[0]


def test_each_part_imports_only_from_the_layers_above_it():
    upwards = [
        (module, other)
        for module in FILES.keys() - {"torchonset"}
        for other in imported_by(module)
        if layer(other) != layer(module) and LEVELS[layer(other)] >= LEVELS[layer(module)]
    ]
    assert upwards == []


def test_no_two_files_import_each_other():
    pairs = [(module, other) for module in FILES for other in imported_by(module)]
    assert ("torchonset.methods", "torchonset.detector") in pairs
    assert [(one, other) for one, other in pairs if one < other and one in imported_by(other)] == []


def test_each_package_states_its_job():
    for folder in {path.parent for path in FILES.values()}:
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text(encoding="utf-8"))), folder
