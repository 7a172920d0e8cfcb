"""Fitting the two bases of the conditional ICA model by maximum likelihood."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm import trange

from torchonset.core.checkpoint import Checkpoint, write_checkpoint
from torchonset.errors import ConfigError
from torchonset.features.ica import IcaSurprise, component_cost

from .data.recordings import LONGEST_HELD, Recording
from .synthesis.clips import RATE

_SETTINGS = {"window": 384 / 22050, "max_frequency": 9000.0, "known": 256}
_WINDOWS, _BATCH = 120_000, 2048
# A rounder cusp than at detection time, as the true one has an unbounded gradient.
_SOFTNESS = 3.0
# The scale of a typical component under the prior, and a typical level of music.
_COMPONENT_SCALE, _LEVEL = 100.0, 0.1


def fit_basis(windows: Tensor, steps: int, generator: torch.Generator) -> Tensor:
    """Fit the unmixing matrix by natural-gradient ascent from the whitening matrix (Cardoso 1997)."""
    variances, directions = torch.linalg.eigh(windows.double().T @ windows.double() / len(windows))
    basis = (directions * _COMPONENT_SCALE / (variances + 1e-7 * variances[-1]).sqrt()).float()
    identity = torch.eye(len(basis))
    for step in trange(steps, desc="Fitting a basis", disable=None):
        batch = windows[torch.randint(len(windows), [_BATCH], generator=generator)]
        components = (batch @ basis).requires_grad_()
        (score,) = torch.autograd.grad(component_cost(components, _SOFTNESS).sum(), components)
        gradient = identity - components.detach().T @ score / _BATCH
        # The data's heavy tails give a rare huge gradient, which would make the basis diverge.
        rate = min(0.1, 0.5 / float(torch.linalg.matrix_norm(gradient, 2))) * (1 - step / steps)
        basis = basis + rate * basis @ gradient
    return basis


def train_ica(recordings: list[Recording], output: Path, *, steps: int = 1000, seed: int = 0) -> None:
    """Fit on windows drawn evenly from `recordings`, each brought to one level. Of a long one, a part."""
    feature, rng = IcaSurprise(175.0, **_SETTINGS), np.random.default_rng(seed)  # type: ignore[arg-type]
    drawn = []
    for recording in recordings:
        spare = max(recording.duration - LONGEST_HELD, 0)
        first = int(rng.uniform(0, spare) * RATE) if spare else 0
        samples = torch.from_numpy(recording.samples(first, int(LONGEST_HELD * RATE)))
        samples = samples[: len(samples) // feature.hop * feature.hop]
        if len(samples) >= RATE // 2 and samples.any():
            windows = feature.decimate(samples[None] * _LEVEL / samples.std())[0].unfold(0, feature.size, 1)
            drawn.append(windows[rng.integers(len(windows), size=_WINDOWS // len(recordings) + 1)])
    if not drawn:
        raise ConfigError("fitting ICA needs recordings that are at least half a second long and not silent")
    windows, generator = torch.cat(drawn), torch.Generator().manual_seed(seed)
    weights = {
        "whole": fit_basis(windows, steps, generator),
        "start": fit_basis(windows[:, : feature.known], steps, generator),
    }
    training = {"recordings": len(drawn), "steps": steps, "seed": seed}
    write_checkpoint(output, Checkpoint("ica", _SETTINGS, weights, training))
