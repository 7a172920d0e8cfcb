"""An accelerator is compared with the CPU on its first use."""

import logging
from unittest.mock import patch

import pytest
import torch
from corpus_support import PHRASE, SAMPLE_RATE, write_clip

from torchonset import classify, create_detector, detect, detect_many, detect_notes, list_methods
from torchonset.core import devices, placement
from torchonset.errors import UsageError

pytestmark = [pytest.mark.standin, pytest.mark.slow]
SOUND = PHRASE[:60_000]


def tamper(monkeypatch, words, change):
    """On the stand-in device, which `auto` now takes, change the arguments of operators with these words."""
    import standin

    def changed(op, args):
        return change(*args) if any(word in op.overloadpacket.__name__ for word in words) else args

    monkeypatch.setattr(standin.OnDevice, "tamper", changed)
    monkeypatch.setattr(devices, "_best_device", lambda: standin.DEVICE)
    monkeypatch.setattr(placement, "_FAULTS", {})


def misread_weights(values, weight, *rest):
    return values, weight.transpose(0, -1).reshape(weight.shape).contiguous(), *rest


def not_implemented(*_):
    raise NotImplementedError("no such kernel\nMore words.")


FAULTS = {
    "misread weights": (["conv"], misread_weights, "differs there from the CPU"),
    "zeros": (["fft"], lambda values, *rest: (0 * values, *rest), "differs there from the CPU"),
    "NaN": (["fft"], lambda values, *rest: (torch.nan * values, *rest), "differs there from the CPU"),
    "missing kernel": (["fft"], not_implemented, r"fails there \(no such kernel\)"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_named_device_that_computes_wrongly_is_an_error(monkeypatch, fault):
    *how, cause = FAULTS[fault]
    tamper(monkeypatch, *how)
    for call in (detect, classify):
        with pytest.raises(UsageError, match=f"device standin cannot be used: .* {cause}"):
            call(SOUND, SAMPLE_RATE, device="standin")
    with pytest.raises(UsageError, match=cause):
        detect(SOUND, SAMPLE_RATE, method=create_detector(), device="standin")


def test_auto_takes_the_cpu_and_says_why_once(monkeypatch, tmp_path):
    tamper(monkeypatch, ["conv"], misread_weights)
    expected = detect(SOUND, SAMPLE_RATE, device="cpu")
    with patch.object(logging.getLogger("torchonset"), "warning") as warning:
        assert all(torch.equal(detect(SOUND, SAMPLE_RATE), expected) for _ in range(2))
        (result,) = detect_many(write_clip(tmp_path / "a.wav", len(SOUND) / SAMPLE_RATE), workers=0)
    assert result.onsets.times == pytest.approx(expected.numpy(), abs=1e-3)
    ((message, *values),) = (call.args for call in warning.call_args_list)
    assert "using the CPU and not standin:0: learned differs" in message % tuple(values)


def in_tf32(*args):
    """Operands rounded to ten bits of mantissa."""
    return [
        ((each.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)
        if isinstance(each, torch.Tensor) and each.dtype == torch.float32
        else each
        for each in args
    ]


@pytest.mark.parametrize("method", list_methods())
def test_tf32_convolutions_pass_the_check_and_move_no_onset(monkeypatch, method):
    tamper(monkeypatch, ["conv"], in_tf32)
    monkeypatch.setattr(placement, "_MOST_ERROR", placement._MOST_ERROR / 2)
    found, expected = (
        detect_notes(SOUND, SAMPLE_RATE, method=method, device=on) for on in ("standin", "cpu")
    )
    assert found.times == pytest.approx(expected.times, abs=1e-3)


def test_the_device_refuses_the_layouts_that_mps_gets_wrong():
    image = torch.ones(2, 3, 4, 4).to("standin")
    with pytest.raises(RuntimeError, match="weight that is not contiguous"):
        torch.conv2d(image, torch.ones(1, 1, 2, 2).to("standin").expand(1, 3, 2, 2))
    values = image.contiguous(memory_format=torch.channels_last)
    with pytest.raises(RuntimeError, match="input that is not contiguous"):
        torch.ops.aten.native_batch_norm_backward(image, values, *[None] * 5, True, 1e-5, [True] * 3)
