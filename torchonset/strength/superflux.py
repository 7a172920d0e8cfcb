"""SuperFlux, and its weighting by local group delay (Böck 2013)."""

from torch import Tensor

from torchonset.core.filters import delay
from torchonset.strength.flux import widened
from torchonset.strength.novelty import Novelty, frame_count


class SuperFlux(Novelty):
    """The rise of each logarithmic band over 10 ms, above its neighbours (eq. 1 and 2).

    Args:
        frame_rate: Frames per second.
        weighted: The second half of the channels weights the first (eq. 7).

    Example:
        >>> slide = torch.tensor([[[1.0, 0, 0], [0, 1, 0]]])  # a partial moves by one band
        >>> SuperFlux(100)(slide)[0, 1]
        tensor([0.])
    """

    def __init__(self, frame_rate: float, *, weighted: bool = False) -> None:
        super().__init__(before=frame_count(0.01, frame_rate))
        self.weighted = weighted

    def forward(self, features: Tensor) -> Tensor:
        parts = features.chunk(2, -1) if self.weighted else [features]
        # The paper does not scale its STFT, which amounts to this factor.
        level = (1 + 512.0 * parts[0]).log()
        rise = (level - delay(widened(level, 1), self.before)).relu()
        return 0.43429 * (rise * parts[1] if self.weighted else rise).sum(-1, keepdim=True)
