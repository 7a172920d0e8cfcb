import ast
from pathlib import Path

ROOT = Path(__file__).parents[1]
# Each imports only from itself and from the lines above, as in docs/architecture.md.
LAYERS = [
    "errors onsets _moved",
    "parallel",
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
    "methods",
    "inference",
    "api loss",
    "corpus",
    "stream export evaluation",
    "tools",
    "plot",
    "train",
    "review",
    "cli",
    "__main__",
]
LEVELS = {name: level for level, names in enumerate(LAYERS) for name in names.split()}


def imported_parts(path):
    """The top-level parts of torchonset that a file imports anywhere, also inside functions."""
    package = ["torchonset", *path.relative_to(ROOT).parts[:-1]]
    package = package[1:] if package[1] == "torchonset" else package
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            names = [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else []
            names = [[*base, *filter(None, (node.module or "").split(".")), a.name] for a in node.names]
        else:
            continue
        yield from (
            name[1] for name in names if name[0] == "torchonset" and name[1:] not in ([], ["__version__"])
        )


def test_each_part_imports_only_from_the_layers_above_it():
    upwards = []
    for path in (*ROOT.glob("torchonset/**/*.py"), *ROOT.glob("train/**/*.py")):
        top, name, *_ = path.relative_to(ROOT).with_suffix("").parts
        own = "train" if top == "train" else name
        if own != "__init__":  # the front page names what it offers, and imports it on first use
            upwards += [
                (path, part) for part in imported_parts(path) if part != own and LEVELS[part] >= LEVELS[own]
            ]
    assert upwards == []


def test_each_package_is_small_and_states_its_job():
    folders = {path.parent for top in ("torchonset", "train") for path in (ROOT / top).rglob("*.py")}
    for folder in folders:
        assert len(list(folder.glob("[!_]*.py"))) <= 16, folder
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text())), folder
