"""Fine-tuning on checked stretches, with a part of them held out to score on."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchonset.errors import UsageError
from torchonset.evaluation.scoring import Score, merge_close, score_onsets
from torchonset.inference.pipeline import analyse
from torchonset.io.annotations.labels import Labels
from torchonset.io.audio import load_audio
from torchonset.io.selection import Selection
from torchonset.review.model import Model
from torchonset.train.config import FusionConfig

LEAST_ONSETS = 5
_HELD_SHARE = 0.2
# Scoring more than this would only lengthen the wait.
_MOST_HELD_SECONDS = 120.0
_ONSETS_A_ROUND, _MOST_ROUNDS = 100, 10


class Stretch(NamedTuple):
    """A checked part of a recording. All times are seconds from the start of the file."""

    audio: Path
    start: float
    end: float
    onsets: NDArray[np.float64]


def checked_stretches(audio: Path, labels: Labels, duration: float) -> list[Stretch]:
    times = merge_close(labels.times)
    return [
        Stretch(audio, start, end, times[(times >= start) & (times <= end)])
        for start, end in labels.stretches(duration).tolist()
    ]


def hold_out(stretches: Sequence[Stretch]) -> tuple[list[Stretch], list[Stretch]]:
    """Parts to train on, and parts with a fifth of the onsets to score on. Cuts fall between onsets.

    The onsets are dealt in rounds, of which the end is held out, so that it is spread over the files.

    Example:
        >>> training, held = hold_out([Stretch(Path("take.wav"), 0.0, 11.0, np.arange(1.0, 11.0))])
        >>> training[0][1:3], held[0][1:3]
        ((0.0, 8.5), (8.5, 11.0))
    """
    count = sum(len(stretch.onsets) for stretch in stretches)
    if count < LEAST_ONSETS:
        raise UsageError(
            f"fine-tuning needs {LEAST_ONSETS} or more onsets in checked stretches, and there are {count}"
        )
    share = min(_HELD_SHARE, _MOST_HELD_SECONDS / sum(each.end - each.start for each in stretches))
    is_held = np.zeros(count, bool)
    for dealt in np.array_split(is_held, min(math.ceil(count / _ONSETS_A_ROUND), _MOST_ROUNDS)):
        dealt[-max(round(share * len(dealt)), 1) :] = True
    parts: tuple[list[Stretch], list[Stretch]] = [], []
    for audio, start, end, onsets in stretches:
        held, is_held = np.split(is_held, [len(onsets)])
        turns = np.flatnonzero(np.diff(held)) + 1
        edges = [start, *((onsets[turns - 1] + onsets[turns]) / 2).tolist(), end]
        for span, times, side in zip(
            pairwise(edges), np.split(onsets, turns), np.split(held, turns), strict=True
        ):
            parts[int(side.any())].append(Stretch(audio, *span, times))
    return parts


def score_stretches(model: Model, stretches: Sequence[Stretch]) -> Score:
    """With the sound around each stretch as context."""
    return sum((score_onsets(each.onsets, list(_found_in(each, model))) for each in stretches), Score())


def _found_in(stretch: Stretch, model: Model) -> Iterator[float]:
    pieces = math.ceil((stretch.end - stretch.start) / _MOST_HELD_SECONDS)
    for start, end in pairwise(np.linspace(stretch.start, stretch.end, pieces + 1).tolist()):
        part = Selection(start, end).with_margin()
        analysis = analyse(model.detector, load_audio(stretch.audio, model.detector.sample_rate, part))
        yield from part.restore(analysis.onsets(model.threshold, min_gap=model.min_gap)).times


def fine_tune(
    config: FusionConfig, stretches: Sequence[Stretch], output: Path, progress: Callable[[float], object]
) -> None:
    """Train on all of `stretches`, and tell `progress` the share of the steps that is done.

    Nothing is validated on, so the held-out parts choose neither the step nor the threshold.
    """
    from lightning.pytorch.callbacks import LambdaCallback, TQDMProgressBar

    from torchonset.train import Recording, train_fusion

    def silence(trainer: Any, *_: object) -> None:
        if isinstance(trainer.progress_bar_callback, TQDMProgressBar):
            trainer.progress_bar_callback.disable()

    def step(trainer: Any, *_: object) -> None:
        progress(trainer.global_step / config.optimiser.steps)

    recordings = [
        part
        for audio, start, end, onsets in stretches
        for part in Recording(audio, end, onsets).stretches(np.array([[start, end]]))
    ]
    callback = LambdaCallback(on_fit_start=silence, on_train_batch_end=step)
    train_fusion(config, output, recordings=(recordings, []), callbacks=[callback])
