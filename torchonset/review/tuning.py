"""Fine-tuning on checked stretches, with a part of them held out to score on."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import soundfile
from numpy.typing import NDArray

from torchonset.errors import UsageError
from torchonset.evaluation.scoring import Score, merge_close, score_onsets
from torchonset.inference.analysis import analyse_file
from torchonset.io.audio import AudioReader
from torchonset.io.selection import WHOLE, Selection
from torchonset.review.edits import Edits
from torchonset.review.model import Model
from torchonset.train.config import FusionConfig

LEAST_ONSETS = 5
_COPY_RATE = 44_100
_HELD_SHARE = 0.2
# Scoring more than this would only lengthen the wait.
_MOST_HELD_SECONDS = 120.0
_ONSETS_A_RUN, _MOST_RUNS = 100, 10


class Stretch(NamedTuple):
    """A checked part of a recording. Times count from its start, at the speed of `selection`."""

    audio: Path
    start: float
    end: float
    onsets: NDArray[np.float64]
    selection: Selection = WHOLE

    def between(self, start: float, end: float) -> Selection:
        """What to read of the file for these times."""
        return replace(self.selection, start=start / self.selection.slow, end=end / self.selection.slow)


def checked_stretches(audio: Path, selection: Selection, edits: Edits) -> list[Stretch]:
    times = merge_close(edits.own * selection.slow)
    return [
        Stretch(audio, start, end, times[(times >= start) & (times <= end)], selection)
        for start, end in (edits.checked * selection.slow).tolist()
    ]


def hold_out(stretches: Sequence[Stretch]) -> tuple[list[Stretch], list[Stretch]]:
    """Parts to train on, and parts with a fifth of the onsets to score on. Cuts fall between onsets.

    The onsets are split into up to ten runs, and the end of each run is held out, so that the held-out
    part is spread over the files.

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
    for run in np.array_split(is_held, min(math.ceil(count / _ONSETS_A_RUN), _MOST_RUNS)):
        run[-max(round(share * len(run)), 1) :] = True
    parts: tuple[list[Stretch], list[Stretch]] = [], []
    for audio, start, end, onsets, selection in stretches:
        held, is_held = np.split(is_held, [len(onsets)])
        turns = np.flatnonzero(np.diff(held)) + 1
        edges = [start, *((onsets[turns - 1] + onsets[turns]) / 2).tolist(), end]
        for span, times, side in zip(
            pairwise(edges), np.split(onsets, turns), np.split(held, turns), strict=True
        ):
            parts[int(side.any())].append(Stretch(audio, *span, times, selection))
    return parts


def score_stretch(model: Model, stretch: Stretch) -> Score:
    """With the sound around the stretch as context."""
    found: list[float] = []
    pieces = math.ceil((stretch.end - stretch.start) / _MOST_HELD_SECONDS)
    for start, end in pairwise(np.linspace(stretch.start, stretch.end, pieces + 1).tolist()):
        analysis = analyse_file(model.detector, stretch.audio, selection=stretch.between(start, end))
        found += list(analysis.onsets(model.threshold, min_gap=model.min_gap).times * stretch.selection.slow)
    return score_onsets(stretch.onsets, found)


def _as_plain_file(stretch: Stretch, path: Path) -> Stretch:
    """Training reads the mix at its own speed, so a channel or a slowed stretch is copied to `path`."""
    if stretch.selection == WHOLE:
        return stretch
    with soundfile.SoundFile(path, "w", _COPY_RATE, 1, "FLOAT") as file:
        for block in AudioReader(stretch.audio, _COPY_RATE, stretch.between(stretch.start, stretch.end)):
            file.write(block)
    return Stretch(path, 0.0, stretch.end - stretch.start, stretch.onsets - stretch.start)


def fine_tune(
    config: FusionConfig, stretches: Sequence[Stretch], output: Path, progress: Callable[[float], object]
) -> None:
    """Train on all of `stretches`, and tell `progress` the share of the steps that is done.

    Nothing is validated on, so the held-out parts choose neither the step nor the threshold. `output`
    must lie in a temporary folder, as copies of the audio may be written beside it.
    """
    from lightning.pytorch.callbacks import LambdaCallback, TQDMProgressBar

    from torchonset.train import Recording, train_fusion

    def silence(trainer: Any, *_: object) -> None:
        if isinstance(trainer.progress_bar_callback, TQDMProgressBar):
            trainer.progress_bar_callback.disable()

    def step(trainer: Any, *_: object) -> None:
        progress(trainer.global_step / config.optimiser.steps)

    plain = [_as_plain_file(each, output.with_name(f"{n}.wav")) for n, each in enumerate(stretches)]
    recordings = [
        part
        for audio, start, end, onsets, _ in plain
        for part in Recording(audio, end, onsets).stretches(np.array([[start, end]]))
    ]
    callback = LambdaCallback(on_fit_start=silence, on_train_batch_end=step)
    train_fusion(config, output, recordings=(recordings, []), callbacks=[callback])
