"""A causal fusion head one frame at a time.

On a single frame the cost is that of calling an operation, not of its arithmetic, so the layers are
restated as a few NumPy calls each, with batch norm folded into the convolutions.
"""

from functools import partial
from typing import cast

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.fft import rfft
from scipy.special import expit
from torch import nn
from torch.nn.utils import fuse_conv_bn_eval

from torchonset.core.framewise import Feature
from torchonset.features.stft import BandSpectrogram
from torchonset.fusion.gate import LevelGate
from torchonset.fusion.head import Branch, FusionHead
from torchonset.fusion.inputs import LogPower, View
from torchonset.fusion.network import ConvLayer, ResidualBlock, Stem, Trunk
from torchonset.stream.frames import Array, FeatureHistory, History, Step, as_array, recomputing_step


class _SpectrumStep:
    def __init__(self, feature: BandSpectrogram) -> None:
        decimator, self._size, self._fft_size = feature.decimate, feature.size, feature.fft_size
        start = feature.frames_before * feature.hop - feature.behind * decimator.factor
        self._window = slice(start, start + feature.size)
        # What `Decimator` multiplies by its matrix, for the samples of one window alone.
        blocks = np.arange(start, start + feature.size * decimator.factor, decimator.block)[:, None]
        self._blocks = blocks + np.arange(-decimator.reach, decimator.block + decimator.reach)
        self._matrix = as_array(decimator.matrix) if decimator.factor > 1 else None
        self._taper = as_array(feature.taper)
        self._weights = as_array(feature.filterbank(torch.eye(feature.bins).repeat_interleave(2, 1)) / 2)

    def __call__(self, segment: Array) -> Array:
        if self._matrix is None:
            window = segment[self._window]
        else:
            window = segment.take(self._blocks, mode="clip").dot(self._matrix).ravel()[: self._size]
        spectrum = rfft(window * self._taper, self._fft_size)[: len(self._weights)]
        return np.square(np.abs(spectrum)).dot(self._weights)


def _feature_step(feature: Feature) -> Step:
    return _SpectrumStep(feature) if type(feature) is BandSpectrogram else recomputing_step(feature)


class _ViewStep:
    """The frames from `view.before` to `view.after` -> the view of the current one."""

    def __init__(self, view: View) -> None:
        self._view = view

    def __call__(self, frames: Array) -> Array:
        return self._view(torch.from_numpy(frames)[None]).numpy()[0, self._view.before]


class _LogPowerStep:
    def __init__(self, view: LogPower) -> None:
        self._taps = as_array(view.level.average.taps).ravel()
        self._floor, self._centre = view.level.floor, view.before

    def __call__(self, frames: Array) -> Array:
        level = float(self._taps.dot(frames).sum()) + self._floor
        return LogPower.GAIN * np.log1p(frames[self._centre] * (LogPower.RANGE / level))


class _AffineStep:
    """`(..., inputs)` -> `(..., outputs)`, where a kernel's inputs run over frames, bands, then channels."""

    def __init__(self, layer: nn.Linear | nn.Conv2d) -> None:
        assert layer.bias is not None
        self._weight, self._bias = as_array(layer.weight.movedim(1, -1).flatten(1).T), as_array(layer.bias)

    def __call__(self, values: Array) -> Array:
        return values.dot(self._weight) + self._bias


def _pooled(bands: int, starts: NDArray[np.intp], values: Array) -> Array:
    return np.maximum.reduceat(values.reshape(bands, -1), starts).ravel()


class _ConvStep:
    """`(bands * inputs,)` -> `(self.bands * outputs,)`, with channels running fastest."""

    def __init__(self, layer: ConvLayer, bands: int) -> None:
        conv = layer.conv
        depth, kernel = conv.in_channels, conv.kernel_size[1]
        band = np.arange(0, bands, conv.stride[1])[:, None] + np.arange(kernel) - kernel // 2
        # Each row ends in one band of zeros, which stands for the padding at both edges.
        band[(band < 0) | (band >= bands)] = bands
        frame = np.arange(0, layer.before + 1, conv.dilation[0])
        cells = frame[:, None] * (bands + 1) + band[:, None, :]
        self.bands = len(band)
        self._patches = (cells[..., None] * depth + np.arange(depth)).reshape(self.bands, -1)
        self._history = History(layer.before + 1, (bands + 1) * depth)
        self._affine = _AffineStep(fuse_conv_bn_eval(conv, layer.norm))

    def __call__(self, values: Array) -> Array:
        return np.maximum(self._affine(self._history.push(values).take(self._patches)), 0).ravel()


class _StemStep:
    def __init__(self, stem: Stem, bands: int) -> None:
        self._image = np.zeros((bands, 2), np.float32)
        self._layers: list[Step] = []
        for layer in stem.layers:
            step = _ConvStep(cast(ConvLayer, layer), bands)
            self._layers.append(step)
            bands = step.bands
        if stem.pool > 1:
            self._layers.append(partial(_pooled, bands, np.arange(0, bands, stem.pool)))
        self._layers.append(_AffineStep(stem.project))

    def __call__(self, values: Array) -> Array:
        self._image[:, 1] = Stem.CHANGE_GAIN * (values - self._image[:, 0])
        self._image[:, 0] = values
        hidden = self._image.ravel()
        for layer in self._layers:
            hidden = layer(hidden)
        return hidden


class _TrunkStep:
    def __init__(self, trunk: Trunk) -> None:
        blocks = cast(list[ResidualBlock], list(trunk.blocks))
        self._blocks = [(_ConvStep(block.layer, 1), _AffineStep(block.mix)) for block in blocks]
        self._output = _AffineStep(trunk.output)

    def __call__(self, hidden: Array) -> Array:
        hidden = np.maximum(hidden, 0)
        for layer, mix in self._blocks:
            hidden = hidden + mix(layer(hidden))
        return self._output(np.maximum(hidden, 0))


class _BranchStep:
    """Takes its feature's frames, in which the network's frame has the index `centre`."""

    def __init__(self, branch: Branch, centre: int) -> None:
        view = branch.view
        self.source, self._summed = branch.source, branch.summed
        self._span = slice(centre - view.before, centre + 1 + view.after)
        self._view = _LogPowerStep(view) if type(view) is LogPower else _ViewStep(view)
        self._stem = _StemStep(branch.stem, 1 if branch.summed else view.bands)

    def __call__(self, frames: Array) -> Array:
        values = self._view(frames[self._span])
        return self._stem(values.mean(keepdims=True) if self._summed else values)


class _GateStep:
    """The network's outputs, the frame's hop of samples and its number -> the strength."""

    def __init__(self, gate: LevelGate) -> None:
        self._near, self._short, self._gain = gate.near, gate.short, gate.level.gain
        self._listen, self._correct = as_array(gate.listen.weight.T), as_array(gate.correct.weight[0])
        self._levels = History(gate.long + 1, 1)
        self._cues = np.zeros(gate.CUES, np.float32)

    def __call__(self, outputs: Array, hop: Array, frame: int) -> float:
        if frame < 0:
            return 0.0
        swing = hop - hop.mean()
        levels = self._levels.push(np.log10(1 + self._gain * swing.dot(swing))[None])[:, 0]
        here, cues = max(levels[-2:]), self._cues
        for index, loudest in ((0, levels[-self._short - 1 :].max()), (3, levels.max())):
            cues[index] = min(LevelGate.PER_BEL * (loudest - here), LevelGate.DEEPEST)
        cues[-1] = 2 * (frame < self._near)
        logit = outputs[0] + np.maximum(outputs[1:] + cues.dot(self._listen), 0).dot(self._correct)
        return float(expit(logit) * min((LevelGate.DEEPEST - cues[0]) / LevelGate.FADE, 1))


class HeadStep:
    """The strength of a causal head. Its network runs `lookahead` frames ahead of the frame in hand."""

    def __init__(self, head: FusionHead) -> None:
        self._features: list[FeatureHistory] = []
        self._branches: list[_BranchStep] = []
        branches = cast(list[Branch], list(head.branches))
        for source, feature in enumerate(cast(list[Feature], list(head.features))):
            readers = [branch for branch in branches if branch.source == source]
            before = max(branch.view.before for branch in readers)
            after = max(branch.view.after for branch in readers)
            step = _feature_step(feature)
            self._features.append(
                FeatureHistory(head, feature, before - head.lookahead, after + head.lookahead, step)
            )
            self._branches += [_BranchStep(branch, before) for branch in readers]
        self._trunk = _TrunkStep(head.trunk)
        self._gate = None if head.gate is None else _GateStep(head.gate)
        start = (head.frames_before + head.level_ahead) * head.hop
        self._level_hop = slice(start, start + head.hop)

    def __call__(self, segment: Array, frame: int) -> float:
        features = [feature(segment) for feature in self._features]
        first, *others = (branch(features[branch.source]) for branch in self._branches)
        outputs = self._trunk(sum(others, first))
        return (
            self._gate(outputs, segment[self._level_hop], frame) if self._gate else float(expit(outputs[0]))
        )
