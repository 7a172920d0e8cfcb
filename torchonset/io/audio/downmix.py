"""Many channels to one, without the losses of a plain mean."""

import numpy as np
from numpy.typing import NDArray

# A channel 40 dB below the loudest does not count towards the mean's divisor.
_SILENT_POWER_RATIO = 1e-4
# A channel is inverted when its correlation with the others falls below this.
_OPPOSED_CORRELATION = -0.5
_FADE_FRAMES = 1024


class Downmixer:
    """Averages channels, except that a silent one costs no level and an inverted one cancels nothing.

    It judges from all the blocks so far, so it needs one pass and soon settles.
    """

    def __init__(self, channels: int) -> None:
        self._products = np.zeros((channels, channels))
        self._weights: NDArray[np.float32] | None = None

    def __call__(self, block: NDArray[np.floating]) -> NDArray[np.float32]:
        """Mix the next `(frames, channels)` block down to `(frames,)`."""
        block = np.ascontiguousarray(block, dtype=np.float32)
        if block.shape[1] == 1:
            return block[:, 0]
        previous, weights = self._weights, self.update(block.T @ block)
        mono = block @ weights
        if previous is not None and not np.array_equal(previous, weights):
            # A sudden change of weights would click, and a click is an onset.
            head = block[:_FADE_FRAMES]
            fade = np.linspace(1, 0, len(head), dtype=np.float32)
            mono[: len(head)] += (head @ (previous - weights)) * fade
        return mono

    def update(self, products: NDArray[np.float32]) -> NDArray[np.float32]:
        """Take in the `(channels, channels)` inner products of the next block, and return its weights."""
        self._products += products
        self._weights = self._choose_weights()
        return self._weights

    def _choose_weights(self) -> NDArray[np.float32]:
        """Weigh the channels equally, and flip each that opposes the sum of the others."""
        power = self._products.diagonal()
        sounding = power >= _SILENT_POWER_RATIO * power.max()
        signs = np.ones(len(power))
        for channel in np.flatnonzero(sounding)[::-1]:
            others = signs * sounding
            others[channel] = 0
            shared = signs[channel] * (self._products[channel] @ others)
            scale = np.sqrt(power[channel] * max(0.0, others @ self._products @ others))
            if shared < _OPPOSED_CORRELATION * scale:
                signs[channel] *= -1
        return (signs / sounding.sum()).astype(np.float32)
