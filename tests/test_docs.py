"""The examples in the manual and in docstrings run, and the manual's links and its list of methods hold."""

import doctest
import importlib.util
import inspect
import pkgutil
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from interface import PUBLIC

import torchonset
from torchonset import list_methods
from torchonset.core.phrase import SAMPLE_RATE, synthesise_phrase

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), ROOT / "checkpoints" / "README.md", *sorted(ROOT.glob("docs/*.md"))]


MODULES = [module.name for module in pkgutil.walk_packages(torchonset.__path__, "torchonset.")]
MODULES += [f"torchonset.train.{path.stem}" for path in sorted(ROOT.glob("train/[!_]*.py"))]
MODULES += [f"torchonset.train.data.{path.stem}" for path in sorted(ROOT.glob("train/data/[!_]*.py"))]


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


def test_public_names_explain_their_arguments_and_show_an_example():
    lacking = []
    for path, names in PUBLIC.items():
        module = importlib.import_module(path)
        for name in names or module.__all__:
            value = getattr(module, name)
            is_record = hasattr(value, "_fields") or hasattr(value, "__dataclass_fields__")
            if (
                callable(value)
                and not is_record
                and not (inspect.isclass(value) and issubclass(value, Exception))
            ):
                wanted = [">>>", *inspect.signature(value).parameters]
                lacking += [f"{name}: {word}" for word in wanted if word not in (value.__doc__ or "")]
    assert lacking == []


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
        for path, heading in re.findall(r"]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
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
