"""The Muon optimiser for convolutional networks; torch's own takes only 2-D weights and no biases."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor


def _orthogonalised(matrix: Tensor) -> Tensor:
    """Push all singular values towards 1 with the quintic Newton-Schulz iteration of Jordan (2024)."""
    tall = matrix.size(0) > matrix.size(1)
    result = (matrix.T if tall else matrix) / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = result @ result.T
        result = torch.addmm(
            result, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), result, beta=3.4445
        )
    return result.T if tall else result


class Muon(torch.optim.Optimizer):
    """Orthogonalised momentum for weight matrices, and Adam for the rest, at one learning rate."""

    def __init__(self, parameters: Iterable[Tensor], lr: float, weight_decay: float) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is not None:
                    self._update(weight, weight.grad, group["lr"], group["weight_decay"])
        return loss

    def _update(self, weight: Tensor, gradient: Tensor, rate: float, decay: float) -> None:
        state = self.state[weight]
        if not state:
            state.update(count=0, mean=torch.zeros_like(weight), square=torch.zeros_like(weight))
        direction = gradient.lerp(state["mean"].lerp_(gradient, 0.1), 0.9)
        if weight.dim() > 1 and weight.size(0) > 1:
            matrix = _orthogonalised(direction.flatten(1))
            # Scaled to the size of a typical Adam step.
            weight.mul_(1 - rate * decay).sub_(
                matrix.reshape(weight.shape), alpha=0.2 * rate * max(matrix.shape) ** 0.5
            )
        else:
            state["count"] += 1
            square = state["square"].lerp_(gradient.square(), 0.01) / (1 - 0.99 ** state["count"])
            weight.addcdiv_(direction, square.sqrt_().add_(1e-8), value=-rate)
