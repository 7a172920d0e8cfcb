"""Running many recordings through a detector and the classifier, from one decoding of each."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchonset.detector import Detector
from torchonset.errors import TorchonsetError
from torchonset.families.classifier import FamilyClassifier
from torchonset.inference.analysis import conclude, detector_stages, route, routing_stage
from torchonset.inference.bandwidth import highest_frequency, warn_of_high_share
from torchonset.inference.classification import Classification, pool
from torchonset.inference.global_stage import Curves
from torchonset.inference.inputs import AudioInput
from torchonset.inference.local_stage import LocalStage
from torchonset.inference.parcels import Inputs, Packer, Parcel, Unpacker
from torchonset.inference.picking import Analysis
from torchonset.inference.settings import PickOptions
from torchonset.io.selection import Selection
from torchonset.onsets import Onsets

Completed = list[tuple[AudioInput, list[Curves] | TorchonsetError]]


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
        # The names of the columns that all onsets will have.
        self.columns = self._picking.columns(detector) if detector else []
        router = routing_stage(detector, **batching) if detector else None
        self._routes, self._stages = router is not None, [router] if router else []
        if detector and not router:
            self._stages = detector_stages(detector, None, self._picking.needs_note_curves, **batching)
        if classifier:
            self._stages.append(LocalStage(classifier, highest=highest_frequency(classifier), **batching))
        self._method_stages: dict[Detector, list[LocalStage]] = {}
        self.packer = _packer(self._stages, keep_sources=self._routes or self._picking.precise)

    def run(self, inputs: Inputs) -> Iterator[Outcome]:
        """Yield an outcome for each input, in order. It reads a batch or two ahead of what it has given."""
        return self.outcomes(self.packer.pack(inputs))

    def outcomes(self, parcels: Iterable[Parcel]) -> Iterator[Outcome]:
        """Yield the outcomes of parcels from any number of calls of `packer.pack`, each call's in order."""
        waiting: list[tuple[Outcome, Analysis | None]] = []
        for completed in _local_stages(self._stages, parcels):
            # An accelerator works on this parcel while the onsets of the one before are picked.
            yield from (self._pick(*each) for each in waiting)
            waiting = self._conclude(completed)
        yield from (self._pick(*each) for each in waiting)

    def _conclude(self, completed: Completed) -> list[tuple[Outcome, Analysis | None]]:
        """Run the global stages, and fetch their results from the device."""
        read = {
            at: (audio, curves) for at, (audio, curves) in enumerate(completed) if isinstance(curves, list)
        }
        analyses = self._analyses(self._detector, read) if self._detector and read else {}
        results = []
        for at, (audio, curves) in enumerate(completed):
            outcome, analysis = Outcome(audio.key, audio.selection), analyses.get(at, curves)
            if isinstance(analysis, TorchonsetError):
                outcome = outcome._replace(error=analysis)
            elif self._classifier and isinstance(curves, list):
                outcome = outcome._replace(classification=pool(self._classifier, curves[-1], self._every))
                if not self._detector:
                    warn_of_high_share(audio, curves[-1].part, self._classifier)
            results.append((outcome, analysis if isinstance(analysis, Analysis) else None))
        return results

    def _analyses(
        self, detector: Detector, read: dict[int, tuple[AudioInput, list[Curves]]]
    ) -> dict[int, Analysis | TorchonsetError]:
        notes = self._picking.needs_note_curves
        if not self._routes:
            recordings = [(audio, curves[: 1 + notes], None) for audio, curves in read.values()]
            return dict(zip(read, conclude(detector, recordings), strict=True))
        # An adaptive detector reads each recording again, for the one method that it chose.
        choices, shares = (
            {at: route(detector, curves[0]) for at, (_, curves) in read.items()},
            defaultdict(list),
        )
        for at, choice in choices.items():
            shares[choice.detector].append(at)
        results: dict[int, Analysis | TorchonsetError] = {}
        for method, share in shares.items():
            if method not in self._method_stages:
                self._method_stages[method] = detector_stages(
                    detector, choices[share[0]], notes, **self._batching
                )
            stages = self._method_stages[method]
            again = _local_stages(stages, _packer(stages).pack(read[at][0] for at in share))
            for at, (audio, curves) in zip(share, (each for some in again for each in some), strict=True):
                failed = isinstance(curves, TorchonsetError)
                results[at] = curves if failed else conclude(detector, [(audio, curves, choices[at])])[0]
        return results

    def _pick(self, outcome: Outcome, analysis: Analysis | None) -> Outcome:
        if analysis is None:
            return outcome
        try:
            onsets = analysis.pick(self._picking)
        except TorchonsetError as error:  # precise times read the recording again
            return Outcome(outcome.key, outcome.selection, error)
        return outcome._replace(
            onsets=onsets, curve=analysis.curve(self._curve_rate) if self._curve_rate else None
        )


def _packer(stages: Sequence[LocalStage], keep_sources: bool = True) -> Packer:
    return Packer(
        [each.layout for each in stages], [each.model.frames_between() for each in stages], keep_sources
    )


def _local_stages(stages: Sequence[LocalStage], parcels: Iterable[Parcel]) -> Iterator[Completed]:
    """Start each parcel on its model's device, and yield the inputs that it completes."""
    streams: dict[object, Unpacker] = defaultdict(lambda: Unpacker([stage.model for stage in stages]))
    for parcel in parcels:
        frames = None if parcel.chunk is None else stages[parcel.model](parcel.chunk)
        yield list(streams[parcel.stream].add(parcel, frames))
        if parcel.is_last:
            del streams[parcel.stream]
