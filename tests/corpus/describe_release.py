"""Writes released.json.gz and tests/stored/v2/digests.json. It ran once, with version 0.2.0:

PYTHONPATH=SOURCE_OF_0.2.0 python tests/corpus/describe_release.py CHECKPOINTS_OF_0.1.0
"""

import gzip
import json
import runpy
import sys
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import torch

from torchonset import create_detector, list_methods
from torchonset.errors import TorchonsetError

ROOT = Path(__file__).parents[2]
STORED = ROOT / "tests" / "stored"
OPTIONS = {"threshold": None, "min_gap": None, "backtrack": False, "mixed_precision": False}
OPTIONS |= {"format": "times", "units": "seconds"}
TABLE = "version: 1\nfallback: {method: hfc, min_gap: 0.1}\nfamilies: {oud: {method: fusion, threshold: 2}}\n"
RULES = [name for name in list_methods() if not name.startswith(("learned", "adaptive"))]


def cases(folder):
    """Name -> the method and its options, for detectors whose weights never change."""
    table = Path(folder, "table.yaml")
    table.write_text(TABLE)
    found = {f"{name} --paper": (name, {"paper": True}) for name in RULES}
    for name in ("superflux:2+pitch-yin", "hfc+auditory-fusion+ica"):
        found |= {name: (name, {}), f"{name} --paper": (name, {"paper": True})}
    for place in ("v1", "v1/extended"):
        head, classifier = (STORED / place / f"{kind}.safetensors" for kind in ("fusion", "classifier"))
        found[f"learned {place}"] = "learned", {"checkpoint": head}
        found[f"learned+superflux {place}"] = "learned+superflux", {"checkpoint": head}
        found[f"adaptive {place}"] = "adaptive", {"checkpoint": classifier, "table": table}
    return found


def detectors(first_release):
    for paper in ({}, {"paper": True}):
        rates = {100.0, *(create_detector(name, **paper).frame_rate for name in RULES)}
        for name in RULES:
            for rate in ({}, *({"frame_rate": rate} for rate in sorted(rates))):
                with suppress(TorchonsetError):
                    yield create_detector(name, **paper, **rate), bool(paper)
        yield create_detector("adaptive", **paper), bool(paper)
    for name in sorted(set(list_methods()) - set(RULES)):
        file = "classifier" if name == "adaptive" else name
        yield create_detector(name), False
        yield create_detector(name, checkpoint=first_release / f"{file}.safetensors"), False


def main(first_release):
    from torchonset.corpus.journal import _is_plain, recipe_digest

    identity = runpy.run_path(ROOT / "torchonset" / "corpus" / "outputs" / "released.py")["identity"]
    modules, attributes = {}, {}

    def describe(detector):
        for path, module in detector.named_modules():
            plain = {key: value for key, value in vars(module).items() if _is_plain(value) and key[0] != "_"}
            kind = type(module).__name__
            attributes[kind] = sorted({*plain, *attributes.get(kind, ())})
            yield path, kind, repr(plain)

    with TemporaryDirectory() as folder:
        digests, samples = {}, []
        for name, (method, options) in cases(folder).items():
            samples.append(create_detector(method, **options))
            given = {key: value for key, value in options.items() if key != "checkpoint"}
            digests[name] = recipe_digest(samples[-1], OPTIONS | given)
            list(describe(samples[-1]))
    for detector, paper in detectors(first_release):
        list(describe(detector))
        parts = [detector]
        if detector.name == "adaptive":  # it depends on a table, so only what is in it is stored
            parts = [detector.classifier, *(each.detector for each in detector.candidates)]
        for part in parts:
            text = list(describe(part))
            assert modules.setdefault(identity(part, paper), text)[1:] == text[1:], identity(part, paper)
    data = json.dumps({"modules": modules, "attributes": attributes}).encode()
    (ROOT / "torchonset" / "corpus" / "outputs" / "released.json.gz").write_bytes(
        gzip.compress(data, mtime=0)
    )
    (STORED / "v2" / "digests.json").write_text(json.dumps(digests, indent=1) + "\n")


if __name__ == "__main__":
    with torch.no_grad():
        main(Path(sys.argv[1]))
