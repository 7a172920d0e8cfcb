from functools import cache

import pytest
import torch

from torchonset.core import devices
from torchonset.errors import UsageError


@pytest.fixture
def unusable_card(monkeypatch):
    def start():
        raise RuntimeError("The NVIDIA driver on your system is too old (found version 9000).\nPlease update")

    ones = torch.ones
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    monkeypatch.setattr(torch, "ones", lambda *size, device=None: start() if device else ones(*size))
    for name in ("_best_device", "_cuda_fault"):
        monkeypatch.setattr(devices, name, cache(getattr(devices, name).__wrapped__))


def test_auto_passes_over_a_card_that_does_not_work_and_says_so_once(unusable_card, caplog):
    assert [devices.resolve_device().type for _ in range(3)] == ["cpu"] * 3
    (message,) = caplog.messages
    assert "using the CPU" in message and message.endswith("too old (found version 9000)")


def test_asking_for_that_card_names_the_cause(unusable_card):
    with pytest.raises(UsageError, match=r"cuda cannot be used: .*too old"):
        devices.resolve_device("cuda")
