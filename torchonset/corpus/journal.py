"""The record of what each output in a folder was made from, which lets a run resume.

It is JSON Lines: a header, then entries, of which the last for an output counts.
"""

import hashlib
import json
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING

from torchonset.errors import UsageError
from torchonset.io.files.atomic import atomic_write
from torchonset.io.files.stamps import JOURNAL

if TYPE_CHECKING:
    from torchonset.detector import Detector

NAME = JOURNAL
_FORMAT = "torchonset.journal"
_VERSION = 1
_HEADER = json.dumps({"format": _FORMAT, "version": _VERSION}).encode() + b"\n"
# Not the package's version, or an upgrade would redo every finished run. Change it if the same weights and
# settings come to give other results.
_RESULTS_SINCE = b"0.1.0"


@dataclass(frozen=True)
class Entry:
    """`recipe` is None while the output is being written, so a kill at that moment leaves it to be redone.

    `sha256` is that of the output as it was written. Version 0.1.0 recorded none.
    """

    output: str
    input: str
    size: int
    modified_ns: int
    recipe: str | None = None
    onsets: int | None = None
    duration: float | None = None
    sample_rate: int | None = None
    family: str | None = None
    selected_method: str | None = None
    sha256: str | None = None


def recipe_digest(detector: "Detector", options: Mapping[str, object]) -> str:
    """Sums up all that shapes an output, but for the audio. A Path in `options` stands for its contents."""
    digest = hashlib.sha256(_RESULTS_SINCE)
    for name, option in sorted(options.items()):
        digest.update(repr((name, option.read_bytes() if isinstance(option, Path) else option)).encode())
    for name, module in detector.named_modules():
        plain = {key: value for key, value in vars(module).items() if _is_plain(value) and key[0] != "_"}
        digest.update(repr((name, type(module).__name__, sorted(plain.items()))).encode())
    # Filters and windows are left out: they follow from the above, but round differently on other CPUs.
    for weights in (*detector.state_dict().values(), *detector.buffers(recurse=False)):
        digest.update(weights.cpu().numpy().tobytes())
    return digest.hexdigest()[:32]


def _is_plain(value: object) -> bool:
    if isinstance(value, dict):
        value = list(value.items())
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return isinstance(value, int | float | str)


class Journal:
    def __init__(self, folder: Path) -> None:
        self.path = folder / NAME
        self.entries = self._read()
        # This also shows, before any work is done, whether the folder can be written.
        if not (self.path.exists() and self.path.stat().st_size):
            self._write([])

    def append(self, entries: Iterable[Entry]) -> None:
        if lines := _lines(entries):
            with self.path.open("ab") as file:
                # The line break ends whatever a killed run left half written.
                file.write(b"\n" + lines)

    def tidy(self) -> None:
        """Leave one entry for each output, sorted, so the file is the same however often a run was broken."""
        self._write(entry for _, entry in sorted(self._read().items()))

    def folder_ignores_case(self) -> bool:
        return os.path.lexists(self.path.with_name(NAME.upper()))

    def _write(self, entries: Iterable[Entry]) -> None:
        with atomic_write(self.path) as file:
            file.write(_HEADER + _lines(entries))

    def _read(self) -> dict[str, Entry]:
        try:
            header, *lines = self.path.read_bytes().splitlines() or [_HEADER]
        except FileNotFoundError:
            return {}
        try:
            stated = json.loads(header)
            known = stated["format"] == _FORMAT and stated["version"] <= _VERSION
        except (ValueError, KeyError, TypeError):
            known = False
        if not known:
            raise UsageError(f"{self.path}: is damaged, or from a newer torchonset; upgrade, or delete it")
        entries, names = {}, [field.name for field in fields(Entry)]
        for line in filter(None, lines):
            with suppress(ValueError, TypeError):
                stored = json.loads(line)
                entry = Entry(**{name: stored[name] for name in names if name in stored})
                if isinstance(entry.output, str) and isinstance(entry.input, str):
                    entries[entry.output] = entry
        return entries


def _lines(entries: Iterable[Entry]) -> bytes:
    stated = ({name: value for name, value in vars(entry).items() if value is not None} for entry in entries)
    return "".join(json.dumps(entry, separators=(",", ":")) + "\n" for entry in stated).encode()
