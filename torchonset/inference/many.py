"""Running many recordings through a detector and the classifier, from one decoding of each."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple
from uuid import UUID

import numpy as np
from numpy.typing import NDArray

from torchonset.detector import ChosenDetector, Detector
from torchonset.errors import TorchonsetError
from torchonset.families.classifier import FamilyClassifier
from torchonset.inference.analysis import conclude, detector_stages, route, routing_stage
from torchonset.inference.bandwidth import highest_frequency, warn_of_high_share
from torchonset.inference.classification import Classification, pool
from torchonset.inference.local_stage import LocalStage
from torchonset.inference.parcels import Inputs, Packer, Parcel, Recording, unpack
from torchonset.inference.picking import Analysis, find_tops
from torchonset.inference.settings import PickOptions
from torchonset.inference.tops import Tops
from torchonset.io.selection import Selection
from torchonset.onsets import Onsets


class Outcome(NamedTuple):
    """What became of the input with this `key` and `selection`: an error, or all that was asked for."""

    key: Any
    selection: Selection
    error: TorchonsetError | None = None
    onsets: Onsets | None = None
    classification: Classification | None = None
    curve: NDArray[np.float32] | None = None


class Analyser:
    """Runs its models where they are, on any number of recordings.

    Reading can be left to other processes, such as the workers of a `DataLoader`: each calls `packer.pack` on
    its share of the inputs, and this one passes all their parcels to `outcomes`.

    Args:
        detector, picking: They give the `onsets` of an outcome.
        classifier, every: They give its `classification`, for each `every` seconds.
        curve_rate: It gives the `curve`, at so many frames a second.
        batching: `batch_size`, `mixed_precision` and `compile`, as for `detect_many`.

    Example:
        >>> from pathlib import Path
        >>> from torchonset.inference.inputs import AudioInput
        >>> analyser = Analyser(torchonset.create_detector("superflux"), curve_rate=50)
        >>> inputs = [AudioInput(Path(name), key=name) for name in ("take.flac", "gone.wav")]
        >>> for outcome in analyser.run(inputs):
        ...     print(outcome.key, outcome.error or outcome.curve.shape)
        take.flac (301,)
        gone.wav gone.wav: no such file
    """

    def __init__(
        self,
        detector: Detector | None,
        picking: PickOptions | None = None,
        *,
        classifier: FamilyClassifier | None = None,
        every: float = math.inf,
        curve_rate: float | None = None,
        **batching: Any,
    ) -> None:
        self._detector, self._picking, self._batching = detector, picking or PickOptions(), batching
        self._classifier, self._every, self._curve_rate = classifier, every, curve_rate
        router = routing_stage(detector, **batching) if detector else None
        self._routes, self._stages = router is not None, [router] if router else []
        if detector and not router:
            self._stages = detector_stages(detector, None, self._picking.needs_note_curves, **batching)
        if classifier:
            self._stages.append(LocalStage(classifier, highest=highest_frequency(classifier), **batching))
        self._method_stages: dict[Detector, list[LocalStage]] = {}
        self.packer = Packer(self._stages, keep_sources=self._routes or self._picking.precise)

    def run(self, inputs: Inputs) -> Iterator[Outcome]:
        """Yield an outcome for each input, in order. It reads a batch or two ahead of what it has given."""
        return self.outcomes(self.packer.pack(inputs))

    def outcomes(self, parcels: Iterable[Parcel]) -> Iterator[Outcome]:
        """Yield the outcomes of parcels from any number of calls of `packer.pack`, each call's in order."""
        waiting: list[tuple[Outcome, Analysis | None]] = []
        for complete in unpack(self._stages, parcels):
            # An accelerator works on this parcel while the onsets of the one before are picked.
            yield from self._picked(waiting)
            analyses = dict(self._analyses(self._detector, complete)) if self._detector else {}
            waiting = [(self._classified(each), analyses.get(each.identity)) for each in complete]
        yield from self._picked(waiting)

    def _analyses(self, detector: Detector, complete: list[Recording]) -> Iterator[tuple[UUID, Analysis]]:
        """Run the global stage on the recordings that could be read, and fetch its results."""
        notes, groups = self._picking.needs_note_curves, defaultdict(list)
        for each in complete:
            if not each.error:
                groups[route(detector, each.curves[0]) if self._routes else None].append(each)
        for choice, group in groups.items():
            curves = self._read_again(detector, choice, group) if choice else [each.curves for each in group]
            read = {
                each.identity: (each.audio, own[: 1 + notes])
                for each, own in zip(group, curves, strict=True)
                if not each.error
            }
            yield from zip(read, conclude(detector, choice, list(read.values())), strict=True)

    def _read_again(self, detector: Detector, choice: ChosenDetector, group: list[Recording]) -> list[Any]:
        """Give the curves of the one method that an adaptive detector chose, and take note of any error."""
        if not (stages := self._method_stages.get(choice.detector)):
            stages = detector_stages(detector, choice, self._picking.needs_note_curves, **self._batching)
            self._method_stages[choice.detector] = stages
        again = list(chain(*unpack(stages, Packer(stages).pack(each.audio for each in group))))
        for first, second in zip(group, again, strict=True):
            first.error = second.error
        return [each.curves for each in again]

    def _classified(self, recording: Recording) -> Outcome:
        """Begin a recording's outcome, with its error or any classification."""
        outcome = Outcome(recording.audio.key, recording.audio.selection, recording.error)
        if recording.error or not self._classifier:
            return outcome
        if not self._detector:
            warn_of_high_share(recording.audio, recording.parts[-1], self._classifier)
        return outcome._replace(classification=pool(self._classifier, recording.curves[-1], self._every))

    def _picked(self, waiting: list[tuple[Outcome, Analysis | None]]) -> Iterator[Outcome]:
        """Complete the outcomes that have an analysis, and pass the others on."""
        tops = iter(find_tops([analysis for _, analysis in waiting if analysis], self._picking.threshold))
        for outcome, analysis in waiting:
            yield self._pick(outcome, analysis, next(tops)) if analysis else outcome

    def _pick(self, outcome: Outcome, analysis: Analysis, tops: Sequence[Tops]) -> Outcome:
        """Add the onsets and the curve to an outcome."""
        try:
            onsets = analysis.pick(self._picking, tops)
        except TorchonsetError as error:  # Precise times read the recording again.
            return Outcome(outcome.key, outcome.selection, error)
        curve = analysis.curve(self._curve_rate) if self._curve_rate else None
        return outcome._replace(onsets=onsets, curve=curve)
