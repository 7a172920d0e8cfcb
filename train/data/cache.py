"""Rendered clips on disk, and the features that are computed from them.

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
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.data import DataLoader, Dataset
from tqdm import tqdm

from torchonset.io.files.atomic import atomic_write

from ..synthesis.clips import CLIP_SECONDS, LENGTH, RATE, Clip, Marks
from .sources import Source

# This is part of every digest, and so of the clips' seeds.
_CACHE_VERSION = 5
_SHARD_CLIPS = 25
# The second is the audio from before it was made rough. A folder without a rough clip has none.
_AUDIO, _CLEAN = "audio", "clean"


@dataclass(frozen=True, eq=False)
class CachedClip:
    """A clip's labels, and where its arrays are. They are read when needed, so memory stays flat.

    Attributes:
        opening: The sample at which a file begins. It is far below zero if none does.
        sounding: The span in seconds that is not digital silence.
    """

    folder: Path
    row: int
    onsets: Marks
    family: str
    opening: int
    sounding: Sequence[float]

    def samples(self, clean: bool = False) -> NDArray[np.float16]:
        return self.read(_CLEAN if clean and (self.folder / f"{_CLEAN}.npy").exists() else _AUDIO)

    def read(self, name: str, start: int = 0, count: int | None = None) -> NDArray[np.float16]:
        """Read `count` frames or samples of the array of this name, from `start` on."""
        path = self.folder / f"{name}.npy"
        offset, (_, length, *bands) = _layout(path)
        width, count = math.prod(bands), length - start if count is None else count
        offset += 2 * width * (self.row * length + start)
        return np.fromfile(path, np.float16, count * width, offset=offset).reshape(count, *bands)


class Features(NamedTuple):
    """The part of a model that needs no training, so that its results can be cached.

    Attributes:
        compute: Maps a `(batch, time)` waveform and its `(batch,)` openings to `(batch, frames, n)` arrays.
        names: For each array, a digest of all that it depends on.
    """

    compute: Callable[[Tensor, Tensor], list[Tensor]]
    names: Sequence[str]


@lru_cache(maxsize=1 << 16)
def _layout(path: Path) -> tuple[int, tuple[int, ...]]:
    """Read where an array's values begin in its file, and its shape."""
    array = np.load(path, mmap_mode="r")
    return array.offset, array.shape


@cache
def _code_digest() -> str:
    """Return a digest of the code that renders clips, so that an edited sound never meets its old clips."""
    data = Path(__file__).parent
    paths = [data / f"{name}.py" for name in ("augment", "rooms", "rough", "sources")]
    paths += sorted(data.parent.glob("synthesis/**/*.py"))
    return digest([path.read_text("utf-8") for path in paths])


def digest(*identity: object) -> str:
    """Give a short digest of any JSON values."""
    return hashlib.sha256(json.dumps([_CACHE_VERSION, *identity], sort_keys=True).encode()).hexdigest()[:16]


def _save(path: Path, rows: Sequence[Any]) -> None:
    with atomic_write(path) as file:
        np.save(file, np.stack(rows).astype(np.float16))


def _labels(clip: Clip) -> list[Any]:
    """List what `CachedClip` keeps of a clip besides its arrays."""
    nonzero = clip.samples != 0
    sounding = [int(nonzero.argmax()) / RATE, (len(nonzero) - int(nonzero[::-1].argmax())) / RATE]
    return [clip.onsets.tolist(), clip.family, clip.opening or -RATE, sounding]


def _clips_in(folder: Path) -> list[CachedClip]:
    rows = enumerate(json.loads((folder / "labels.json").read_bytes()))
    return [CachedClip(folder, n, np.reshape(onsets, (-1, LENGTH + 1)), *rest) for n, (onsets, *rest) in rows]


class _Shards(Dataset[list[CachedClip]]):
    """The clips of a source, a folder at a time, each rendered if the cache lacks it."""

    def __init__(self, source: Source, count: int, folder: Path) -> None:
        self.source, self.count, self.folder = source, count, folder

    def __len__(self) -> int:
        return math.ceil(self.count / _SHARD_CLIPS)

    def __getitem__(self, shard: int) -> list[CachedClip]:
        indices = range(shard * _SHARD_CLIPS, min((shard + 1) * _SHARD_CLIPS, self.count))
        folder = self.folder / f"{indices.start}-{indices.stop}"
        if not (folder / "labels.json").exists():
            seed = int(self.folder.name, 16)
            clips = [self.source.clip(np.random.default_rng([seed, index])) for index in indices]
            _save(folder / f"{_AUDIO}.npy", [clip.samples for clip in clips])
            if any(clip.clean is not None for clip in clips):
                _save(folder / f"{_CLEAN}.npy", [c.samples if c.clean is None else c.clean for c in clips])
            with atomic_write(folder / "labels.json") as file:
                file.write(json.dumps([_labels(clip) for clip in clips]).encode())
        return _clips_in(folder)


class Cache(NamedTuple):
    """A folder of clips, how many processes render them, and whether their features are kept there too."""

    folder: Path
    workers: int = 0
    keeps_features: bool = False

    def clips(self, source: Source, hours: float, seed: int) -> list[CachedClip]:
        """Give so many hours of a source's clips, and render only those that the folder lacks."""
        count = math.ceil(hours * 3600 / CLIP_SECONDS)
        # Whole shards serve any other run that asks for as many or more.
        count = count if count < _SHARD_CLIPS else _SHARD_CLIPS * round(count / _SHARD_CLIPS)
        shards = _Shards(source, count, self.folder / _code_digest() / digest(source.identity(), seed))
        workers = min(self.workers, len(shards) - 1)
        loader = DataLoader(shards, None, num_workers=workers, collate_fn=list, generator=torch.Generator())
        progress = tqdm(loader, "Preparing clips", unit="shard", disable=None, leave=False)
        return [clip for shard in progress for clip in shard]


@torch.inference_mode()
def save_features(clips: list[CachedClip], features: Features, clean: bool = False) -> None:
    """Compute the features that the folders of `clips` lack. `clean` takes the audio before it was rough."""
    folders = dict.fromkeys(clip.folder for clip in clips)
    for folder in tqdm(folders, "Computing features", unit="shard", disable=None, leave=False):
        paths = [folder / f"{name}.npy" for name in features.names]
        if not all(path.exists() for path in paths):
            outputs = []
            for clip in _clips_in(folder):
                waveform = torch.from_numpy(clip.samples(clean)).float()
                outputs.append(features.compute(waveform[None], torch.tensor([clip.opening])))
            for path, rows in zip(paths, zip(*outputs, strict=True), strict=True):
                _save(path, [row[0].half().numpy() for row in rows])
