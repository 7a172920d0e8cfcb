"""The onsets that `clicks` and `slice` work from: a file's, or else a detector's."""

import math
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from torchonset.cli.groups import Finding, Hardware, Model, Reading
from torchonset.errors import UsageError

if TYPE_CHECKING:
    from torchonset.io.selection import Selection
    from torchonset.onsets import Onsets


def onsets_of(
    audio: Path,
    onsets: Path | None,
    selection: "Selection",
    model: Model,
    finding: Finding,
    hardware: Hardware,
    reading: Reading,
    notes: bool = False,
) -> "Onsets":
    """Read or detect the onsets, in the file's own times.

    The selection is decoded to its end either way, so that damage shows before there is any output.
    """
    if onsets is None:
        if reading != Reading():
            raise UsageError("--time-column, --time-units and --tier are for --onsets")
        from torchonset.inference.analysis import find_onsets
        from torchonset.inference.inputs import AudioInput

        return find_onsets(model.load(hardware), AudioInput(audio, selection), finding.pick_options(notes))
    if (model, finding) != (Model(), Finding()):
        raise UsageError("--onsets are used as they are; it goes with none of the options for detection")
    found = _given(audio, onsets, selection, reading)
    return _measured(audio, found, selection, hardware) if notes else found


def _given(audio: Path, onsets: Path, selection: "Selection", reading: Reading) -> "Onsets":
    """Read the labels that lie in the selection, with any classes."""
    import numpy as np

    from torchonset.io.annotations import read_labels
    from torchonset.io.audio.decode import OpenAudio
    from torchonset.onsets import Onsets

    with OpenAudio(audio, selection) as recording:
        rate = recording.info.sample_rate
        reached = (recording.first_frame + sum(map(len, recording.blocks()))) / rate
    whole = reached if selection.end is None else recording.info.duration
    labels = read_labels(onsets, duration=whole, recording=audio, **reading.keywords())
    columns = {} if labels.classes is None else {"label": labels.classes}
    strengths = np.ones(len(labels.times), np.float32)
    found = Onsets(labels.times, strengths, "given", 0.0, rate, reached, columns=columns)
    return found.take(selection.covers(labels.times))


def _measured(audio: Path, found: "Onsets", selection: "Selection", hardware: Hardware) -> "Onsets":
    """Add the end, level and pitch of the note at each given onset."""
    import numpy as np

    from torchonset.inference.frames import source_frames
    from torchonset.inference.models import prepare_note_curves
    from torchonset.notes import measure_notes

    padded = selection.with_margin()
    curves, extent = source_frames(prepare_note_curves(hardware.device), audio, None, padded)
    # Classes that start at once are one sound.
    times, index = np.unique(padded.relative_times(found.times), return_inverse=True)
    ends, levels, pitches = (each[index] for each in measure_notes(curves.numpy(), times, extent.duration))
    ends, pitches = padded.file_times(ends).clip(max=found.duration), pitches + 12 * math.log2(padded.slow)
    return replace(found, columns=found.columns | {"end": ends, "level": levels, "pitch": pitches})
