"""The digest that versions 0.1.0 and 0.2.0 put in a journal, so that their finished runs stay current.

They hashed the class name and the plain attributes of every module of the detector. released.json.gz keeps
that text for every rule-based method and every released network; tests/corpus/describe_release.py wrote it.
Any other module, such as a network of a user's own shape, is described from the attributes that its class
had then. A description that is wrong can only make an output look out of date.
"""

import gzip
import hashlib
import json
from ast import literal_eval
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any

from torch import nn

from torchonset.strength.revision import REVISION

# Children that had no description of their own: the picker that `adaptive` shares with its methods' wrappers,
# and a decimator whose attributes were then its parent's.
_UNDESCRIBED = {("Candidate", "picker"), ("Downsampled", "decimate")}

# The options that were hashed, with their defaults. The later ones only if one of them was in use.
_OPTIONS = {"threshold": None, "min_gap": None, "backtrack": False, "mixed_precision": False}
_LATER_OPTIONS: dict[str, Any] = {"notes": False, "min_level": None, "count": None}
_LATER_OPTIONS |= {"start": 0.0, "end": None, "channel": None, "slow": 1.0}
_ARCHITECTURE = (
    "inputs module options summed channels pool frame_rate width dilations dropout causal lookahead smoothing"
    " gate bands max_frequency mfccs knee attacks open_set"
)
# What differs between networks of one architecture.
_CALIBRATION = ("name", "threshold", "temperature", "classes")


def released_digest(detector: nn.Module, options: Mapping[str, Any], table: Path | None) -> str | None:
    """None once the rule-based methods give other results than they did then."""
    if REVISION != 2:
        return None
    defaults = _OPTIONS | (_LATER_OPTIONS if options.keys() & _LATER_OPTIONS else {})
    hashed = {name: options.get(name, defaults.get(name)) for name in (*defaults, "format", "units")}
    hashed |= {"channel": str(options["channel"])} if "channel" in options else {}
    hashed |= {"paper": True} if options.get("paper") else {}
    hashed |= {"table": table.read_bytes()} if table else {}
    digest = hashlib.sha256(b"0.1.0")
    for entry in (*sorted(hashed.items()), *_describe(detector, "", bool(options.get("paper")))):
        digest.update(repr(entry).encode())
    for weights in (*detector.state_dict().values(), *detector.buffers(recurse=False)):
        digest.update(weights.cpu().numpy().tobytes())
    return digest.hexdigest()[:32]


def identity(module: Any, paper: bool) -> str | None:
    """The key of a network or a rule-based method among the stored descriptions, from public facts alone."""
    if hasattr(module, "settings"):
        return repr((_architecture(module.settings), len(getattr(module, "classes", ()))))
    # `adaptive` wraps each of its methods in a module of the same name.
    if not hasattr(module, "name") or any(
        getattr(each, "name", "") == module.name for each in module.children()
    ):
        return None
    return repr((module.name, paper, module.hop, module.threshold))


def _architecture(settings: Any) -> list[Any]:
    values = {name: getattr(settings, name) for name in _ARCHITECTURE.split() if hasattr(settings, name)}
    values["inputs"] = [_architecture(each) for each in values.get("inputs", ())]
    return json.loads(json.dumps(list(values.values()), sort_keys=True))


def _describe(module: nn.Module, path: str, paper: bool) -> Iterator[tuple[str, str, list[tuple[str, Any]]]]:
    """The path, the class and the attributes of a module and of each one in it."""
    if stored := _stored()["modules"].get(identity(module, paper)):
        for inner, kind, text in stored:
            attributes = literal_eval(text)
            if not inner:
                attributes |= {name: getattr(module, name) for name in _CALIBRATION if name in attributes}
            yield _joined(path, inner), kind, sorted(attributes.items())
        return
    kind = type(module).__name__
    if (known := _stored()["attributes"].get(kind)) is None:
        return
    attributes = (vars(module.decimate) if kind == "Downsampled" else {}) | vars(module)
    yield path, kind, [(name, attributes[name]) for name in known if attributes.get(name) is not None]
    for name, child in module.named_children():
        if (kind, name) not in _UNDESCRIBED:
            yield from _describe(child, _joined(path, name), paper)


def _joined(outer: str, inner: str) -> str:
    return ".".join(filter(None, (outer, inner)))


@cache
def _stored() -> dict[str, Any]:
    return json.loads(gzip.decompress(Path(__file__).with_name("released.json.gz").read_bytes()))
