"""Do from Python what `torchonset evaluate --method` does."""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchonset.errors import AnnotationError
from torchonset.evaluation.comparison import Evaluation, evaluate_detectors
from torchonset.evaluation.datasets import dataset_pairs, is_dataset
from torchonset.evaluation.pairing import Pair, pair_with_audio
from torchonset.evaluation.scoring import DEFAULT_MERGE, DEFAULT_WINDOW

if TYPE_CHECKING:
    from torchonset.detector import Detector

# The method that runs each kind of checkpoint.
_METHOD_OF_KIND = {"fusion": "learned", "ica": "ica", "classifier": "adaptive"}


def method_and_checkpoint(name: str) -> tuple[str, Path | None]:
    """Read an entry in a list of methods. A checkpoint stands for the method that runs it."""
    if not name.lower().endswith(".safetensors"):
        return name, None
    from torchonset.core.checkpoint import read_checkpoint

    return _METHOD_OF_KIND.get(read_checkpoint(name).kind, "learned"), Path(name)


def evaluate(
    data: Any,
    methods: "Sequence[str | os.PathLike[str] | Detector] | str | os.PathLike[str] | Detector" = "learned",
    *,
    threshold: float | None = None,
    window: float = DEFAULT_WINDOW,
    merge: float = DEFAULT_MERGE,
    device: str = "auto",
    audio: str | None = None,
    annotation: str | None = None,
) -> list[Evaluation]:
    """Run each method on labelled recordings, and score it. A file that cannot be read raises its error.

    Args:
        data: A folder, a recording or a manifest; or a mirdata dataset, or a list of its tracks.
        methods: The names of methods, `.safetensors` checkpoints, or detectors.
        threshold: The threshold to use in place of each method's own.
        window, merge: As for `score_onsets`.
        device: As for `detect`.
        audio, annotation: The attributes of a mirdata track to use, such as "audio_mix_path" and "notes_a2".

    Example:
        >>> [each.pooled.f_measure > 0.9 for each in evaluate("corpus", ["learned", "superflux"])]
        [True, True]
    """
    from torchonset.detector import Detector
    from torchonset.inference.models import prepare_detector

    pairs = dataset_pairs(data, audio, annotation) if is_dataset(data) else _pairs_in(Path(data))
    if not pairs:
        raise AnnotationError(f"{'the dataset' if is_dataset(data) else data}: found nothing to score")
    listed = methods if isinstance(methods, Sequence) and not isinstance(methods, str) else [methods]
    detectors, names = [], [each.name if isinstance(each, Detector) else os.fspath(each) for each in listed]
    for each, name in zip(listed, names, strict=True):
        method, checkpoint = (each, None) if isinstance(each, Detector) else method_and_checkpoint(name)
        detectors.append(prepare_detector(method, checkpoint, device))
    results = evaluate_detectors(detectors, pairs, threshold=threshold, window=window, merge=merge)
    return [replace(result, name=name) for result, name in zip(results, names, strict=True)]


def _pairs_in(path: Path) -> list[Pair]:
    """Pair the recordings that a path names with their labels, and log the files that are left out."""
    pairing = pair_with_audio(path, None, {})
    for line in pairing.messages("recording"):
        logging.getLogger("torchonset").warning("%s", line)
    return pairing.pairs
