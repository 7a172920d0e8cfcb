"""Recorded impulse responses, which put a clip into a real room."""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np
import soxr
from numpy.random import Generator
from scipy import signal

from torchonset.errors import ConfigError
from torchonset.io.audio import load_audio
from torchonset.io.files.paths import find_audio

from ..synthesis.clips import RATE, Samples, decibels


def find_rooms(folder: Path, left_out: Sequence[str] = ()) -> list[Path]:
    """List the responses in a folder, without those whose names begin with an entry of `left_out`."""
    paths = find_audio(folder) if folder.is_dir() else []
    if not (kept := [path for path in paths if not path.name.startswith(tuple(left_out))]):
        raise ConfigError(f"{folder}: rooms.path must be a folder of impulse responses")
    return kept


@lru_cache(maxsize=256)
def load_response(path: Path) -> Samples:
    """Read a response from its direct sound on, so that it delays no onset."""
    samples = load_audio(path, RATE).samples
    if not samples.any():
        raise ConfigError(f"{path}: this impulse response is silent")
    direct = int(np.argmax(np.abs(samples) > 0.1 * np.abs(samples).max()))
    return samples[max(direct - RATE // 2000, 0) :]


def in_recorded_room(samples: Samples, rng: Generator, rooms: Sequence[Path]) -> Samples:
    """Convolve with one of the responses, as if its room had another size and the source another distance."""
    room = rooms[int(rng.integers(len(rooms)))]
    response = soxr.resample(load_response(room), RATE, RATE * 2 ** rng.uniform(-0.3, 0.3))
    response[RATE // 300 :] *= decibels(rng.uniform(-7, 3))
    return signal.fftconvolve(samples, response / np.linalg.norm(response))[: len(samples)]
