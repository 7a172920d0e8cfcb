"""The Muon optimiser for convolutional networks; torch's own takes only 2-D weights and no biases."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor


def _orthogonalised(matrices: Tensor) -> Tensor:
    """Push all singular values towards 1 with the quintic Newton-Schulz iteration of Jordan (2024).

    Shape: `(batch, rows, columns)`, in and out. Rows and columns of zeros change nothing.
    """
    result = matrices / (torch.linalg.vector_norm(matrices, dim=(1, 2), keepdim=True) + 1e-12)
    for _ in range(5):
        gram = torch.bmm(result, result.mT)
        update = torch.baddbmm(gram, gram, gram, beta=-4.775, alpha=2.0315)
        result = torch.baddbmm(result, update, result, beta=3.4445)
    return result


class _Matrices:
    """Weights that are orthogonalised as one batch, each as a wide matrix in a corner of zeros."""

    def __init__(self, weights: list[Tensor]) -> None:
        self.weights = weights
        shapes = [weight.flatten(1).shape for weight in weights]
        self.batch = weights[0].new_zeros(len(weights), max(map(min, shapes)), max(map(max, shapes)))
        # Scaled to the size of a typical Adam step.
        scales = torch.tensor([0.2 * max(shape) ** 0.5 for shape in shapes])
        self.scales = scales.to(self.batch).view(-1, 1, 1)
        self.corners = [
            (matrix.T if rows > columns else matrix)[:rows, :columns].unflatten(1, weight.shape[1:])
            for matrix, weight, (rows, columns) in zip(self.batch, weights, shapes, strict=True)
        ]

    def update(self, directions: list[Tensor], rate: float, decay: float) -> None:
        torch._foreach_copy_(self.corners, directions)
        torch.mul(_orthogonalised(self.batch), self.scales, out=self.batch)
        torch._foreach_mul_(self.weights, 1 - rate * decay)
        torch._foreach_add_(self.weights, self.corners, alpha=-rate)


def _size_class(weight: Tensor) -> int:
    """Give matrices whose short sides are alike the same number, and a vector 0."""
    if weight.dim() < 2 or weight.size(0) == 1:
        return 0
    return max(min(weight.size(0), weight.numel() // weight.size(0)) - 1, 31).bit_length()


class Muon(torch.optim.Optimizer):
    """Orthogonalised momentum for weight matrices, and Adam for the rest, at one learning rate.

    Each operation acts on many weights at once, as on an accelerator a step costs what its launches cost.
    """

    def __init__(self, parameters: Iterable[Tensor], lr: float, weight_decay: float) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})
        self._matrices: dict[tuple[object, ...], _Matrices] = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._matrices = {}

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            classes: dict[tuple[object, ...], list[Tensor]] = defaultdict(list)
            for weight in group["params"]:
                if weight.grad is not None:
                    classes[_size_class(weight), weight.device, weight.dtype].append(weight)
            for key, weights in classes.items():
                self._update(key, weights, group["lr"], group["weight_decay"])
        return loss

    def _update(self, kind: tuple[object, ...], weights: list[Tensor], rate: float, decay: float) -> None:
        states = [self.state[weight] for weight in weights]
        for weight, state in zip(weights, states, strict=True):
            if not state:
                state.update(count=0, mean=torch.zeros_like(weight), square=torch.zeros_like(weight))
        gradients = [weight.grad for weight in weights if weight.grad is not None]
        means = [state["mean"] for state in states]
        torch._foreach_lerp_(means, gradients, 0.1)
        directions = list(torch._foreach_lerp(gradients, means, 0.9))
        if kind[0]:
            key = (*kind, *map(id, weights))
            if key not in self._matrices:
                self._matrices[key] = _Matrices(weights)
            self._matrices[key].update(directions, rate, decay)
            return
        squares = [state["square"] for state in states]
        for state in states:
            state["count"] += 1
        torch._foreach_lerp_(squares, torch._foreach_mul(gradients, gradients), 0.01)
        spreads = torch._foreach_div(squares, [1 - 0.99 ** state["count"] for state in states])
        torch._foreach_sqrt_(spreads)
        torch._foreach_add_(spreads, 1e-8)
        torch._foreach_addcdiv_(weights, directions, spreads, value=-rate)
