import copy

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torchonset import create_detector
from torchonset.train.muon import Muon


class Operators(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += 1
        return function(*args, **(kwargs or {}))


def one_weight_at_a_time(weight, gradients, rate, decay):
    mean, square = torch.zeros_like(weight), torch.zeros_like(weight)
    for step, gradient in enumerate(gradients, 1):
        mean, square = 0.9 * mean + 0.1 * gradient, 0.99 * square + 0.01 * gradient**2
        direction = 0.1 * gradient + 0.9 * mean
        if weight.dim() == 1 or len(weight) == 1:
            weight = weight - rate * direction / ((square / (1 - 0.99**step)).sqrt() + 1e-8)
            continue
        left, values, right = torch.linalg.svd(direction.flatten(1) / direction.norm(), full_matrices=False)
        for _ in range(5):
            values = 3.4445 * values - 4.775 * values**3 + 2.0315 * values**5
        update = 0.2 * max(len(left), right.size(1)) ** 0.5 * (left * values) @ right
        weight = (1 - rate * decay) * weight - rate * update.view(weight.shape)
    return weight


def test_batched_steps_equal_those_of_each_weight_alone():
    torch.manual_seed(0)
    shapes = [(16, 2, 3, 5), (32, 16, 3, 3), (64, 64, 3, 1), (64, 40), (40, 3, 2, 2), (9, 64), (1, 8), (16,)]
    starts = [torch.randn(shape) for shape in shapes]
    gradients = [torch.randn(3, *shape) for shape in shapes]
    weights = [start.clone() for start in starts]
    weights[1] = weights[1].contiguous(memory_format=torch.channels_last)
    optimiser = Muon(weights, 0.05, 0.1)
    for step in range(3):
        for weight, gradient in zip(weights, gradients, strict=True):
            weight.grad = gradient[step]
        optimiser.step()
        optimiser.load_state_dict(copy.deepcopy(optimiser.state_dict()) if step else optimiser.state_dict())
    for weight, start, gradient in zip(weights, starts, gradients, strict=True):
        torch.testing.assert_close(
            weight, one_weight_at_a_time(start, gradient, 0.05, 0.1), atol=1e-4, rtol=0
        )


def test_a_step_takes_fewer_operators_than_the_forward_and_backward_pass():
    head = create_detector("learned").train().requires_grad_()
    inputs, optimiser = head.prepare(torch.randn(2, 8820)), Muon(head.parameters(), 0.001, 0.05)
    for _ in range(2):
        with Operators() as passes:
            head.logits(inputs).sum().backward()
        with Operators() as step:
            optimiser.step()
    assert step.count < passes.count / 2
