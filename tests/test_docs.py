"""The examples in the manual and in docstrings run, and the manual's links and its list of methods hold."""

import doctest
import importlib.util
import inspect
import pkgutil
import re
import shutil
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import soundfile
import torch

import torchonset
from torchonset import list_methods
from torchonset.core.phrase import SAMPLE_RATE, synthesise_phrase
from torchonset.methods import METHODS

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), ROOT / "checkpoints" / "README.md", *sorted(ROOT.glob("docs/*.md"))]
API = ROOT / "docs" / "api.md"
# What stored files call their formats.
FORMAT_NAMES = {"torchonset.json", "torchonset.journal", "torchonset.labels", "torchonset.part"}
# The modules that docs/api.md makes public, with the names that it lists. None stands for `__all__`.
PUBLIC = {
    module: re.findall(r"`(\w+)`", names)
    for module, names in re.findall(r"(?m)^\| `(torchonset[\w.]*)` \|([^|]*)\|", API.read_text())
} | dict.fromkeys(["torchonset", "torchonset.features", "torchonset.evaluation", "torchonset.train"])

MODULES = [module.name for module in pkgutil.walk_packages(torchonset.__path__, "torchonset.")]
MODULES += [
    ".".join(["torchonset", *path.relative_to(ROOT).with_suffix("").parts])
    for path in sorted(ROOT.glob("train/**/[!_]*.py"))
]


@pytest.fixture
def recordings(tmp_path, monkeypatch):
    """What examples may read: take.flac and take.onsets, and the same in corpus/."""
    monkeypatch.chdir(tmp_path)
    samples, onsets = synthesise_phrase()
    soundfile.write("take.flac", samples, SAMPLE_RATE)
    np.savetxt("take.onsets", onsets, "%.4f")
    Path("corpus").mkdir()
    for name in ("take.flac", "take.onsets"):
        shutil.copy(name, "corpus")
    with patch.dict(METHODS):  # an example may register a method
        yield


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name in MODULES if ">>>" in Path(importlib.util.find_spec(name).origin).read_text()]
)
def test_docstring_examples_run(name, recordings):
    given = {"np": np, "torch": torch, "torchonset": torchonset}
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    failed, _ = doctest.testmod(
        importlib.import_module(name), extraglobs=given, optionflags=flags, verbose=False
    )
    assert not failed


def explained(docstring):
    """The names that begin an entry such as `start, end: ...`, or stand in backticks before the example."""
    text, example, _ = docstring.partition(">>>")
    entries = re.findall(r"(?m)^\s+(\**\w+(?:,\s+\**\w+)*):\s", text)
    return {example, *re.findall(r"\w+", " ".join(entries)), *re.findall(r"`(\w+)`", text)}


def test_a_word_in_passing_explains_no_argument():
    text = "Depends on the end.\n\n  Args:\n    start, slow: See `count`.\n\n  >>> f(channel=1)"
    assert explained(text) == {"Args", "start", "slow", "count", ">>>"}


def documented_names():
    """Dotted names in the manual, its imports, and the rows of tables that pair a module with names."""
    for page in PAGES:
        text = page.read_text()
        yield from re.findall(r"`(torchonset(?:\.\w+)+)[`(]", text)
        for module, names in re.findall(r"from (torchonset[\w.]*) import ([\w, ]+)", text):
            yield from (f"{module}.{name}" for name in re.findall(r"\w+", names))
        for module, names in re.findall(r"(?m)^\| `(torchonset[\w.]*)` \|([^|]*)\|", text):
            yield from (f"{module}.{name}" for name in re.findall(r"`(\w+)`", names))
    for path in PUBLIC:
        yield from (f"{path}.{name}" for name in getattr(importlib.import_module(path), "__all__", ()))
    # docs/api.md lists these without their module.
    for module, first_cell in [
        ("torchonset", "in `torchonset`"),
        ("torchonset.features", "module | channels"),
    ]:
        (table,) = re.findall(rf"(?m)^\| {re.escape(first_cell)} \|.*\n((?:\|.*\n)+)", API.read_text())
        for cell in re.findall(r"(?m)^\|([^|]*)\|", table):
            yield from (f"{module}.{name}" for name in re.findall(r"`(\w+)", cell))
    yield "torchonset.features.Feature"


def test_every_documented_name_can_be_imported():
    names, missing = set(documented_names()) - FORMAT_NAMES, []
    for name in sorted(names):
        try:
            pkgutil.resolve_name(name)
        except (ImportError, AttributeError):
            missing.append(name)
    assert missing == [] and {"torchonset.detect", "torchonset.features.Yin"} <= names


def test_public_names_explain_their_arguments_and_show_an_example():
    lacking = []
    for path, names in PUBLIC.items():
        module = importlib.import_module(path)
        for name in names or module.__all__:
            value = getattr(module, name)
            is_record = any(
                hasattr(value, each) for each in ("_fields", "__dataclass_fields__", "model_fields")
            )
            if (
                callable(value)
                and not is_record
                and not (inspect.isclass(value) and issubclass(value, Exception))
            ):
                wanted = {">>>", *inspect.signature(value).parameters}
                lacking += [f"{name}: {word}" for word in wanted - explained(value.__doc__ or "")]
    assert lacking == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda p: p.name
)
def test_examples_run(page, recordings):
    names = {}
    for example in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(compile(example, str(page), "exec"), names)
    assert len(names) > 1


def test_links_lead_somewhere():
    for page in PAGES:
        prose = re.sub(r"(?s)```.*?```", "", page.read_text())
        for path, heading in re.findall(r"]\((?!http)([^)#]*)#?([^)]*)\)", prose):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if heading:
                titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                assert heading in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles], (
                    heading
                )


def test_every_method_has_its_row():
    text = (ROOT / "docs" / "methods.md").read_text()
    assert [name for name in list_methods() if f"| `{name}` |" not in text] == []
