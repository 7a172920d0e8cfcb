"""Read a mirdata dataset as labelled recordings. Only its attributes are used, so mirdata is not needed."""

import logging
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchonset.errors import AnnotationError, UsageError
from torchonset.evaluation.pairing import Pair
from torchonset.io.annotations.labels import Labels

# The attributes of a track to try, in order. GuitarSet has `audio_mic_path` and `notes_all`, Groove MIDI has
# `drum_events`, and vocadito has `notes_a1`.
_AUDIO = ("audio_path", "audio_mic_path")
_ANNOTATIONS = ("onsets", "notes_all", "notes", "drum_events", "notes_a1")
_PER_SECOND = {"s": 1, "ms": 1000}


@dataclass(frozen=True)
class LabelledPair(Pair):
    """A recording whose reference is in memory."""

    labels: Labels = field(kw_only=True)


def is_dataset(data: object) -> bool:
    """Tell a dataset, or a list of its tracks, from a path."""
    return not isinstance(data, str | os.PathLike)


def dataset_pairs(
    dataset: Any, audio: str | None = None, annotation: str | None = None
) -> list[LabelledPair]:
    """List the annotated tracks of a mirdata dataset, or of a list or dictionary of its tracks.

    `audio` and `annotation` name a track's attributes, where the usual ones are not the right ones. Each pair
    has the tags `set`, which is the dataset's name, and `split`.
    """
    tracks = dataset.load_tracks() if hasattr(dataset, "load_tracks") else dataset
    if not isinstance(tracks, Iterable):
        raise UsageError(f"expected a path, a mirdata dataset or its tracks, not {type(dataset).__name__}")
    pairs, skipped = [], []
    for track in tracks.values() if isinstance(tracks, Mapping) else tracks:
        name = str(getattr(track, "track_id", track))
        try:
            path = _attribute(track, name, "audio", audio, _AUDIO)
            found = _attribute(track, name, "annotation", annotation, _ANNOTATIONS)
        except OSError as error:
            raise AnnotationError(f"track {name}: {error}; has the dataset been downloaded?") from error
        if path is None or found is None:
            skipped.append(name)
            continue
        if not isinstance(path, str | os.PathLike):
            raise UsageError(f"track {name}: audio={audio!r} is no path; name one such as 'audio_path'")
        tags = {"set": str(getattr(dataset, "name", "")), "split": str(getattr(track, "split", None) or "")}
        labels = Labels(np.concatenate([np.zeros(0), *_start_times(found, name)]))
        pairs.append(LabelledPair(name, Path(path), Path(path), tags, labels=labels))
    if skipped:
        names = skipped[0] + f" and {len(skipped) - 1} more" * (len(skipped) > 1)
        logging.getLogger("torchonset").warning("track %s: is left out, as it lacks audio or labels", names)
    return pairs


def _attribute(track: object, name: str, keyword: str, chosen: str | None, usual: tuple[str, ...]) -> Any:
    """Get the attribute of a track that the user has `chosen`, or else the first of the `usual` ones."""
    # `dir` does not load anything, as `hasattr` would.
    names = [each for each in dir(track) if not each.startswith("_")]
    for attribute in [chosen] if chosen else usual:
        if attribute in names:
            return getattr(track, attribute)
    wanted = chosen or " or ".join(usual)
    raise UsageError(f"track {name}: has no {wanted}; pass {keyword}= one of {', '.join(names)}")


def _start_times(annotation: Any, name: str) -> Iterator[NDArray[np.float64]]:
    """Yield the starts in seconds of notes, events or beats, or of a dictionary of those."""
    if isinstance(annotation, Mapping):
        for part in filter(None, annotation.values()):
            yield from _start_times(part, name)
        return
    if hasattr(annotation, "intervals"):
        times = np.reshape(annotation.intervals, (-1, 2))[:, 0]
    elif hasattr(annotation, "times") and not hasattr(annotation, "frequencies"):
        times = np.asarray(annotation.times)
    else:
        raise AnnotationError(f"track {name}: a {type(annotation).__name__} holds no notes or events")
    unit = getattr(annotation, "interval_unit", getattr(annotation, "time_unit", "s"))
    if unit not in _PER_SECOND:
        raise AnnotationError(f"track {name}: its times are in {unit}, not in seconds or milliseconds")
    yield np.unique(times) / _PER_SECOND[unit]
