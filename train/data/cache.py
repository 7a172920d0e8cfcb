"""Rendered clips on disk, and what front ends make of them.

Each file is named by a digest of all that it depends on, so runs share what they can and never
read what is stale. The folder may be deleted at any time.
"""

import hashlib
import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.data import DataLoader, Dataset
from tqdm import tqdm

from torchonset.io.files.atomic import atomic_write

from ..synthesis.clips import CLIP_SECONDS, RATE, Clip
from .sources import Source

# Raise it when a front end changes what the same settings give.
_CACHE_VERSION = 5
_SHARD_CLIPS = 25
AUDIO = "audio"
# The audio from before it was made rough. A folder without a rough clip has none.
_CLEAN = "clean"


@dataclass(frozen=True, eq=False)
class CachedClip:
    """A clip's labels, and where its arrays are. They are read when needed, so memory stays flat.

    `sounding` is the span in seconds that is not digital silence. `opening` is the sample at which a
    file begins, and far below zero if none does.
    """

    folder: Path
    row: int
    onsets: NDArray[np.float64]
    family: str
    sets: tuple[str, ...]
    opening: int
    sounding: tuple[float, float]
    buried: list[float]

    def samples(self, clean: bool = False) -> NDArray[np.float16]:
        return self.read(_CLEAN if clean and (self.folder / f"{_CLEAN}.npy").exists() else AUDIO)

    def read(self, name: str, start: int = 0, count: int | None = None) -> NDArray[np.float16]:
        """`count` frames of an array from `start`; for `AUDIO`, samples."""
        path = self.folder / f"{name}.npy"
        offset, (_, length, *bands) = _layout(path)
        width, count = math.prod(bands), length - start if count is None else count
        values = np.fromfile(
            path, np.float16, count * width, offset=offset + 2 * width * (self.row * length + start)
        )
        return values.reshape(count, *bands)


@lru_cache(maxsize=1 << 16)
def _layout(path: Path) -> tuple[int, tuple[int, ...]]:
    array = np.load(path, mmap_mode="r")
    return array.offset, array.shape


@cache
def _code_digest() -> str:
    """Return a digest of the code that renders clips, so that an edited sound never meets its old clips."""
    data = Path(__file__).parent
    paths = [data / f"{name}.py" for name in ("augment", "rooms", "rough", "sources")]
    return digest(
        [path.read_text("utf-8") for path in [*paths, *sorted(data.parent.glob("synthesis/**/*.py"))]]
    )


def digest(*identity: object) -> str:
    return hashlib.sha256(json.dumps([_CACHE_VERSION, *identity], sort_keys=True).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class FrontEnd:
    """What needs no training, and so can be cached.

    `prepare` takes a `(batch, time)` waveform and its `(batch,)` openings.
    It returns `(batch, frames, bands)` arrays, whose `names` are digests of all that they depend on.
    With `clean`, it gets each clip as it was before it was made rough.
    """

    prepare: Callable[..., list[Tensor]]
    names: Sequence[str]
    clean: bool = False

    def outputs(self, clip: CachedClip) -> list[Tensor]:
        """Each for a batch of one, from the cache if they are there."""
        if self.is_cached(clip.folder):
            return [torch.from_numpy(clip.read(name)).float()[None] for name in self.names]
        waveform = torch.from_numpy(clip.samples(self.clean)).float()[None]
        return self.prepare(waveform, torch.tensor([clip.opening]))

    def is_cached(self, folder: Path) -> bool:
        return all((folder / f"{name}.npy").exists() for name in self.names)


def _save(path: Path, array: NDArray[np.float16]) -> None:
    with atomic_write(path) as file:
        np.save(file, array)


def _labels(clip: Clip) -> list[Any]:
    nonzero = clip.samples != 0
    sounding = [int(nonzero.argmax()) / RATE, (len(nonzero) - int(nonzero[::-1].argmax())) / RATE]
    return [
        clip.onsets.tolist(),
        clip.family,
        clip.sets,
        clip.opening or -RATE,
        sounding,
        clip.buried.tolist(),
    ]


def _clips_in(folder: Path) -> list[CachedClip]:
    labels = json.loads((folder / "labels.json").read_bytes())
    return [
        CachedClip(
            folder, row, np.reshape(onsets, (-1, 3)), family, tuple(sets), opening, tuple(span), buried
        )
        for row, (onsets, family, sets, opening, span, buried) in enumerate(labels)
    ]


class _Shards(Dataset[list[CachedClip]]):
    """The clips of a source, a folder at a time, each rendered if the cache lacks it."""

    def __init__(self, source: Source, count: int, seed: int, cache: Path) -> None:
        self.source, self.count = source, count
        self.folder = cache / _code_digest() / digest(source.identity(), seed)

    def __len__(self) -> int:
        return math.ceil(self.count / _SHARD_CLIPS)

    def __getitem__(self, shard: int) -> list[CachedClip]:
        indices = range(shard * _SHARD_CLIPS, min((shard + 1) * _SHARD_CLIPS, self.count))
        folder = self.folder / f"{indices.start}-{indices.stop}"
        if not (folder / "labels.json").exists():
            seed = int(self.folder.name, 16)
            clips = [self.source.clip(np.random.default_rng([seed, index])) for index in indices]
            _save(folder / f"{AUDIO}.npy", np.stack([clip.samples for clip in clips]).astype(np.float16))
            if any(clip.clean is not None for clip in clips):
                clean = [clip.samples if clip.clean is None else clip.clean for clip in clips]
                _save(folder / f"{_CLEAN}.npy", np.stack(clean).astype(np.float16))
            with atomic_write(folder / "labels.json") as file:
                file.write(json.dumps([_labels(clip) for clip in clips]).encode())
        return _clips_in(folder)


def _as_it_is(clips: Any) -> Any:
    return clips


@torch.inference_mode()
def cache_features(clips: list[CachedClip], front_ends: Sequence[FrontEnd]) -> None:
    """Save what `front_ends` give for the folders of `clips`, where the cache lacks it."""
    folders = dict.fromkeys(clip.folder for clip in clips)
    for folder in tqdm(folders, "Computing features", unit="shard", disable=None, leave=False):
        for front_end in front_ends:
            if not front_end.is_cached(folder):
                outputs = zip(*map(front_end.outputs, _clips_in(folder)), strict=True)
                for name, rows in zip(front_end.names, outputs, strict=True):
                    if not (path := folder / f"{name}.npy").exists():
                        _save(path, torch.cat(rows).half().numpy())


def cached_clips(source: Source, hours: float, seed: int, cache: Path, workers: int = 0) -> list[CachedClip]:
    """`hours` of clips from `source`, rendering only what the cache lacks."""
    count = math.ceil(hours * 3600 / CLIP_SECONDS)
    # Whole shards serve any other run that asks for as many or more.
    count = count if count < _SHARD_CLIPS else _SHARD_CLIPS * round(count / _SHARD_CLIPS)
    shards = _Shards(source, count, seed, cache)
    loader = DataLoader(
        shards,
        None,
        num_workers=min(workers, len(shards) - 1),
        collate_fn=_as_it_is,
        generator=torch.Generator(),
    )
    progress = tqdm(loader, "Preparing clips", unit="shard", disable=None, leave=False)
    return [clip for shard in progress for clip in shard]
