"""Choosing how a detector's strength is computed frame by frame.

Any causal detector can stream, by recomputing its context. The faster steps restate particular methods, so a
subclass that overrides one of those methods is still given its own result.
"""

from collections.abc import Callable
from functools import partial

import torch

from torchonset.detector import Detector
from torchonset.fusion.head import FusionHead
from torchonset.stream.frames import Array, History, Step, curve_step, recomputing_step
from torchonset.stream.head import HeadStep
from torchonset.strength.curve import CurveDetector


def _inherits(detector: Detector, base: type[Detector], *methods: str) -> bool:
    return all(getattr(type(detector), name) is getattr(base, name) for name in methods)


def strength_step(detector: Detector) -> Callable[[Array, int], float]:
    """The segment around the next frame, and that frame's number -> its strength."""
    head = detector if isinstance(detector, FusionHead) and detector.settings.causal else None
    if head is not None and _inherits(head, FusionHead, "interior", "combine"):
        return HeadStep(head)
    if isinstance(detector, CurveDetector) and _inherits(detector, CurveDetector, "local", "interior"):
        local = curve_step(detector)
    else:
        local = recomputing_step(detector)
    if _inherits(detector, Detector, "combine"):
        return partial(_first_curve, local)
    return _CombiningStep(detector, local)


def _first_curve(local: Step, segment: Array, frame: int) -> float:
    return float(local(segment)[0])


class _CombiningStep:
    """Runs `combine` on as many past frames as it reads."""

    def __init__(self, detector: Detector, local: Step) -> None:
        self._detector, self._local = detector, local
        reach = detector.finish_reach() if isinstance(detector, FusionHead) else (0, 0)
        self._curves = History(reach[0] + 1, detector.curve_count)

    def __call__(self, segment: Array, frame: int) -> float:
        curves = torch.from_numpy(self._curves.push(self._local(segment))[None, -max(frame, 0) - 1 :])
        valid = torch.ones(curves.shape[:2], dtype=torch.bool, device="cpu")
        return self._detector.combine(curves, valid)[0, -1].item()
