"""The short way from one recording to its onsets: chunks, the local stage, the global stage, picking."""

from collections.abc import Callable, Sequence
from typing import Any

import torch

from torchonset.core.devices import device_of
from torchonset.detector import ChosenDetector, Detector, for_recordings
from torchonset.inference.bandwidth import highest_frequency, warn_of_high_share
from torchonset.inference.frames import curves_of
from torchonset.inference.global_stage import Curves, finish
from torchonset.inference.inputs import AudioInput, AudioLike, as_input
from torchonset.inference.local_stage import LocalStage
from torchonset.inference.models import prepare_note_curves
from torchonset.inference.picking import Analysis
from torchonset.inference.settings import PickOptions
from torchonset.io.selection import WHOLE, Selection
from torchonset.onsets import Onsets


def analyse(
    detector: Detector,
    source: AudioLike,
    sample_rate: int | None = None,
    *,
    selection: Selection = WHOLE,
    notes: bool = False,
    progress: Callable[[], object] | None = None,
) -> Analysis:
    """Stream a recording of any length through a detector, in this process.

    Args:
        detector: It runs on the device that it is on.
        source, sample_rate: As for `detect`.
        selection: The part to read.
        notes: Also keep what `onsets` needs for `notes` and `min_level`.
        progress: It is called after each chunk of the file, and may raise an error to stop the work.

    Returns:
        The `strength` on the CPU, from which `onsets` picks at any threshold.

    Example:
        >>> analysis = analyse_file(torchonset.create_detector("superflux"), "take.flac")
        >>> len(analysis.onsets(threshold=1000).times)
        0
    """
    detector = for_recordings(detector)
    with as_input(source, sample_rate, selection) as audio, torch.inference_mode():
        choice = None
        if stage := routing_stage(detector):
            choice = route(detector, *curves_of(audio, [stage], progress))
        curves = curves_of(audio, detector_stages(detector, choice, notes), progress)
        return conclude(detector, choice, [(audio, curves)])[0]


# The name that `torchonset.corpus` offers it under.
analyse_file = analyse


def find_onsets(detector: Detector, audio: AudioInput, options: PickOptions) -> Onsets:
    """Analyse one recording and pick its onsets."""
    options.wanted_classes(detector)  # A misspelt class is refused before the work, and not after it.
    return analyse(detector, audio, notes=options.needs_note_curves).pick(options)


def _margin(detector: Detector) -> float:
    """Give the seconds to read around a stretch. Three keep a cut through a note from being an onset."""
    return max(3.0, max(detector.finish_reach() or (0,)) / detector.frame_rate + 0.5)


def routing_stage(detector: Detector, **batching: Any) -> LocalStage | None:
    """Make the stage that must run first for an adaptive detector. Any other detector has none."""
    router = detector.router()
    return None if router is None else LocalStage(router, _margin(detector), **batching)


@torch.inference_mode()
def route(detector: Detector, evidence: Curves) -> ChosenDetector:
    """Choose the method for a recording, from what the `routing_stage` gave for it."""
    router: Any = evidence.model
    frames = evidence.frames()[None].to(device_of(router))
    lengths = torch.tensor([evidence.part.extent.samples], device=frames.device)
    return detector.choose(router.finish(frames, lengths)[0])


def detector_stages(
    detector: Detector, choice: ChosenDetector | None, notes: bool, **batching: Any
) -> list[LocalStage]:
    """Make the stage of a detector or of the method that it chose, and with `notes`, of the note curves."""
    method, margin = choice.detector if choice else detector, _margin(detector)
    stages = [LocalStage(method, margin, highest_frequency(method), **batching)]
    if notes:
        # Compiling the note curves would take longer than it ever saves.
        batching["compile"] = False
        stages.append(LocalStage(prepare_note_curves(stages[0].device), margin, **batching))
        # Both must read the same samples, so the stretch that suits the detector's stride is theirs too.
        stages[1].layout = stages[1].layout._replace(period=stages[0].layout.period)
    return stages


def conclude(
    detector: Detector, choice: ChosenDetector | None, recordings: list[tuple[AudioInput, Sequence[Curves]]]
) -> list[Analysis]:
    """Run the global stage on what the same `detector_stages` gave for some recordings."""
    method, analyses = choice.detector if choice else detector, []
    finished = finish(method, [curves[0] for _, curves in recordings])
    for (audio, (curves, *others)), outputs in zip(recordings, finished, strict=True):
        selection, (_, rate, duration) = curves.part.selection, curves.part.extent
        warn_of_high_share(audio, curves.part, method)
        strength, family, name = outputs["onset"], None, None
        if choice:
            strength = method.picker.thinned(strength * choice.scale, choice.gap)
            family, name = choice.family, choice.method
        notes = others[0].frames().cpu().numpy() if others else None
        analyses.append(
            Analysis(detector, strength, rate, duration, family, name, selection, notes, outputs, audio)
        )
    return analyses
