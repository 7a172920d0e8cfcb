"""Rendered clips and their features on disk, so that training steps pay for the network alone.

Each file is named by a digest of all that it depends on, so runs share what they can and never
read what is stale. The folder may be deleted at any time.
"""

import hashlib
import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from tqdm import tqdm

from torchonset.io.paths import atomic_write

from .clips import CLIP_SECONDS
from .sources import Source

# Raise it when synthesis, augmentation or a front end changes what the same settings give.
_CACHE_VERSION = 1
_SHARD_CLIPS = 75


@dataclass(frozen=True, eq=False)
class CachedClip:
    """`inputs` holds a `(frames, bands)` array for each input of the model."""

    inputs: list[NDArray[np.float16]]
    onsets: NDArray[np.float64]
    family: str


@dataclass(frozen=True)
class FrontEnd:
    """A model's weight-free `prepare`, and for each of its outputs the settings that it depends on."""

    prepare: Callable[[Tensor], list[Tensor]]
    identities: Sequence[object]


def _digest(*identity: object) -> str:
    return hashlib.sha256(json.dumps([_CACHE_VERSION, *identity], sort_keys=True).encode()).hexdigest()[:16]


def _save(path: Path, array: NDArray[np.float16]) -> None:
    with atomic_write(path) as file:
        np.save(file, array)


def _render(source: Source, seed: int, indices: range, folder: Path) -> None:
    clips = [source.clip(np.random.default_rng([seed, index])) for index in indices]
    _save(folder / "audio.npy", np.stack([clip.samples for clip in clips]).astype(np.float16))
    with atomic_write(folder / "labels.json") as file:
        file.write(json.dumps([[clip.onsets.tolist(), clip.family] for clip in clips]).encode())


def _extract(front_end: FrontEnd, folder: Path, paths: list[Path]) -> None:
    with torch.inference_mode():
        audio = torch.from_numpy(np.load(folder / "audio.npy"))
        prepared = [front_end.prepare(row[None].float()) for row in audio]
    for path, rows in zip(paths, zip(*prepared, strict=True), strict=True):
        if not path.exists():
            _save(path, torch.cat(rows).half().numpy())


def cached_clips(
    source: Source, hours: float, seed: int, front_end: FrontEnd, cache: Path
) -> list[CachedClip]:
    """`hours` of clips from `source`, rendering only what the cache lacks."""
    count, name = math.ceil(hours * 3600 / CLIP_SECONDS), _digest(source.identity(), seed)
    clips = []
    for start in tqdm(range(0, count, _SHARD_CLIPS), "Preparing clips", unit="shard", disable=None):
        indices = range(start, min(start + _SHARD_CLIPS, count))
        folder = cache / name / f"{indices.start}-{indices.stop}"
        if not (folder / "labels.json").exists():
            _render(source, seed, indices, folder)
        paths = [folder / f"{_digest(identity)}.npy" for identity in front_end.identities]
        if not all(path.exists() for path in paths):
            _extract(front_end, folder, paths)
        inputs = [np.asarray(np.load(path, mmap_mode="r")) for path in paths]
        for row, (onsets, family) in enumerate(json.loads((folder / "labels.json").read_bytes())):
            clips.append(CachedClip([array[row] for array in inputs], np.reshape(onsets, (-1, 2)), family))
    return clips
