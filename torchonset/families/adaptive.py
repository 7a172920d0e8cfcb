"""Family-adaptive selection: recognise the instrument, then use the detector that suits it (Zhu 2014)."""

import math

import torch
from torch import Tensor, nn

from torchonset.core.framewise import SAMPLE_RATE, hop_length
from torchonset.core.picking import PeakPicker
from torchonset.detector import ChosenDetector, Detector
from torchonset.errors import ConfigError, UsageError
from torchonset.families.classifier import SURE_ABOVE, FamilyClassifier, answer
from torchonset.families.table import FamilyTable, Route
from torchonset.fusion.inputs import DetectorFactory
from torchonset.strength.curve import FRAME_RATE


def table_rows(probabilities: Tensor, confidence: float) -> Tensor:
    """Return the index of the likeliest of `(..., families)`, or one past the last if none is sure."""
    best, family = probabilities.max(-1)
    return family.masked_fill(best <= confidence, probabilities.size(-1))


def shared_picker(frame_rate: float) -> PeakPicker:
    """Build the peak picker of `adaptive`. Any but the usual rate means a network, whose peaks lie closer."""
    span = 0.03 if frame_rate == FRAME_RATE else 0.02
    return PeakPicker(frame_rate, before=span, after=span, gap=span)


def check_frame_rates(classifier: FamilyClassifier, frame_rate: float) -> None:
    if classifier.hop % hop_length(SAMPLE_RATE, frame_rate):
        raise ConfigError(
            f"with these methods, the classifier's frame rate must be {frame_rate:g} divided by a whole"
            f" number, as the shipped one's is, and not {classifier.frame_rate:.4g}"
        )


class Candidate(Detector):
    """A detector whose strength is zero except around its own peaks, so that one picker fits every method."""

    def __init__(self, detector: Detector, picker: PeakPicker) -> None:
        super().__init__(
            detector.sample_rate,
            detector.frame_rate,
            threshold=detector.threshold,
            picker=picker,
            tile=detector.tile,
        )
        self.detector, self.name, self.curve_count = detector, detector.name, detector.curve_count
        self.stride, self.end_guard = detector.stride, detector.end_guard
        self.set_reach(detector.reach_before, detector.reach_after)

    def local(self, waveform: Tensor) -> Tensor:
        return self.detector.local(waveform)

    def interior(self, segment: Tensor) -> Tensor:
        return self.detector.interior(segment)

    def frames_between(self) -> int:
        return self.detector.frames_between()

    @torch.jit.export
    def finish(self, curves: Tensor, lengths: Tensor) -> Tensor:
        strength = self.detector.finish(curves, lengths)
        return self.picker.around(strength, self.detector.picker(strength, 0.0))


def build_candidate(route: Route, detectors: DetectorFactory, frame_rate: float) -> Candidate:
    """Build the detector of a route, at the frame rate that all of a table's detectors share."""
    weights = {"checkpoint": route.checkpoint} if route.checkpoint else {}
    try:
        detector = detectors(route.method, frame_rate=frame_rate, **weights)
    except UsageError as error:
        raise ConfigError(str(error)) from error
    if detector.hop != hop_length(SAMPLE_RATE, frame_rate):
        raise ConfigError(
            f"a table's networks must share one frame rate, but {route.checkpoint or route.method} has"
            f" {detector.frame_rate:g} and another {frame_rate:g}"
        )
    return Candidate(detector, shared_picker(frame_rate))


class AdaptiveDetector(Detector):
    """Runs on each item only the detector that the table names for its family.

    Strengths are divided by the table's thresholds, so this detector's own threshold is 1. With
    `soft`, every detector runs and is weighted by the probabilities, which gives those a gradient.
    All run at `frame_rate`, which must be that of any network among them.
    """

    scales: Tensor
    gaps: Tensor

    def __init__(
        self,
        classifier: FamilyClassifier,
        table: FamilyTable,
        detectors: DetectorFactory,
        *,
        soft: bool = False,
        frame_rate: float = FRAME_RATE,
    ) -> None:
        super().__init__(SAMPLE_RATE, frame_rate, threshold=1.0, picker=shared_picker(frame_rate))
        for family in table.families.keys() - set(classifier.classes):
            raise ConfigError(
                f"{family!r} is not one of the classifier's families, {', '.join(classifier.classes)}"
            )
        check_frame_rates(classifier, frame_rate)
        routes = [table.families.get(family, table.fallback) for family in classifier.classes]
        routes.append(table.fallback)
        # Routes that differ only in their threshold or gap share a detector.
        members = [Route(route.method, checkpoint=route.checkpoint) for route in routes]
        distinct = list(dict.fromkeys(members))
        candidates = [build_candidate(member, detectors, frame_rate) for member in distinct]
        # A row for each family and a last one for the fallback. Its one entry is in its detector's column.
        scales = torch.zeros(len(routes), len(distinct))
        for row, route in enumerate(routes):
            column = distinct.index(members[row])
            scales[row, column] = 1 / (route.threshold or candidates[column].threshold)
        self.register_buffer("scales", scales, persistent=False)
        gaps = [round((route.min_gap or 0) * frame_rate) for route in routes]
        self.register_buffer("gaps", torch.tensor(gaps), persistent=False)
        self.distinct_gaps = sorted({0, *gaps})
        self.classifier, self.candidates = classifier, nn.ModuleList(candidates)
        self.confidence, self.soft, self.repeats = table.confidence, soft, classifier.hop // self.hop
        self.counts = [each.curve_count for each in candidates] + [len(routes) + classifier.open_set]
        self.curve_count = sum(self.counts)
        parts = [classifier, *candidates]
        self.end_guard = max(each.end_guard for each in candidates)
        self.stride = math.lcm(*(each.stride for each in candidates))
        self.set_reach(
            max(part.frames_before * part.hop for part in parts) + classifier.hop,
            max(part.reach_after for part in parts),
        )

    def weights(self, probabilities: Tensor) -> Tensor:
        """Return the factor of each method's strength: `(batch, families)` -> `(batch, methods)`."""
        if self.soft:
            return (probabilities.unsqueeze(-1) * self.scales[:-1]).sum(-2)
        return self.scales[table_rows(probabilities, self.confidence)]

    def spaced(self, strength: Tensor, probabilities: Tensor) -> Tensor:
        """Thin the peaks of each item of a `(batch, frames)` strength to the gap of its family."""
        gaps = self.gaps[table_rows(probabilities, self.confidence)].unsqueeze(-1)
        for gap in self.distinct_gaps[1:]:
            strength = torch.where(gaps == gap, self.picker.thinned(strength, gap), strength)
        return strength

    def router(self) -> FamilyClassifier | None:
        return None if self.soft else self.classifier

    def choose(self, probabilities: Tensor) -> ChosenDetector:
        row = int(table_rows(probabilities, self.confidence))
        scale, column = self.scales[row].max(0)
        candidate = self.candidates[int(column)]
        assert isinstance(candidate, Candidate)
        chances = dict(zip(self.classifier.classes, probabilities.cpu().tolist(), strict=True))
        family = answer(chances, min(self.confidence, SURE_ABOVE))
        return ChosenDetector(family, candidate.name, candidate, float(scale), int(self.gaps[row]))

    def local(self, waveform: Tensor) -> Tensor:
        """Compute every candidate's curves and the classifier's evidence. `forward` avoids most of that."""
        curves = [candidate.frames(waveform) for candidate in self.candidates]  # type: ignore[operator]
        evidence = self.classifier.frames(waveform).repeat_interleave(self.repeats, 1)
        curves.append(evidence[:, : curves[0].size(1)])
        return torch.cat(curves, -1)

    @torch.jit.export
    def finish(self, curves: Tensor, lengths: Tensor) -> Tensor:
        parts, strength = curves.split(self.counts, -1), torch.zeros_like(curves[..., 0])
        probabilities = self.classifier.finish(parts[-1][:, :: self.repeats], lengths)
        weights = self.weights(probabilities)
        for index, candidate in enumerate(self.candidates):
            strength = strength + weights[:, index, None] * candidate.finish(parts[index], lengths)  # type: ignore[operator]
        return self.spaced(strength, probabilities)

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> Tensor:
        batch, lengths = self.batch_with_lengths(waveform, lengths)
        if batch.is_meta:  # there are no values to route by
            strength = self.finish(self.local(batch), lengths)
        else:
            probabilities = self.classifier(batch, lengths)
            weights = self.weights(probabilities)
            strength = weights.new_zeros([batch.size(0), batch.size(1) // self.hop + 1])
            for index, candidate in enumerate(self.candidates):
                rows = weights[:, index].nonzero()[:, 0]
                if len(rows) > 0:
                    part = weights[:, index, None][rows] * candidate(batch[rows], lengths[rows])
                    strength = strength.index_add(0, rows, part)
            strength = self.spaced(strength, probabilities)
        return strength.reshape(list(waveform.shape[:-1]) + list(strength.shape[1:]))
