"""A stream that is pickled or copied; and one that hears one channel, or slowly."""

import copy
import pickle

import numpy as np
import pytest
import soxr
import torch

from torchonset import OnsetStream, TorchonsetError, create_detector, detect
from torchonset.core.phrase import SAMPLE_RATE, synthesise_phrase

SAMPLES = synthesise_phrase()[0][: round(1.3 * SAMPLE_RATE)]


def rest(stream, samples):
    return torch.cat([stream.push(samples), stream.finish()]).tolist()


def through_read_only_buffers(stream):
    """As Ray sends it."""
    buffers = []
    data = pickle.dumps(stream, 5, buffer_callback=buffers.append)
    return pickle.loads(data, buffers=[bytes(buffer.raw()) for buffer in buffers])


@pytest.mark.parametrize(("method", "rate"), [("learned-online", 44_100), ("superflux", 48_000)])
def test_a_copy_goes_on_from_where_it_was_made(method, rate):
    samples, stream = soxr.resample(SAMPLES, SAMPLE_RATE, rate), OnsetStream(rate, method=method)
    split = round(0.605 * rate)  # an onset has begun, but is not yet certain
    assert len(stream.push(samples[:split])) == 1
    ways = (
        copy.copy,
        copy.deepcopy,
        lambda each: pickle.loads(pickle.dumps(each)),
        through_read_only_buffers,
    )
    copies = [way(stream) for way in ways]
    expected = rest(stream, samples[split:])
    assert expected[:2] == pytest.approx([0.6, 0.9], abs=0.025)
    for each in copies:
        assert rest(each, samples[split:]) == expected


@pytest.mark.parametrize(("rate", "slow"), [(441_000, 10), (96_000, 2.5)])
def test_one_channel_heard_slowly_is_as_from_a_file(rate, slow):
    both, options = np.stack([SAMPLES[::-1], SAMPLES]), {"channel": 2, "slow": slow, "min_gap": 0.4 / slow}
    detector = create_detector("superflux", online=True)
    expected = detect(both, rate, method=detector, **options).tolist()
    assert len(expected) == 2
    assert rest(OnsetStream(rate, method=detector, channels=2, **options), both) == pytest.approx(
        expected, abs=1e-4
    )


def test_a_stream_refuses_a_missing_channel_and_samples_of_no_known_scale():
    with pytest.raises(TorchonsetError, match="no channel 2"):
        OnsetStream(44_100, method="superflux", channel=2)
    with pytest.raises(TorchonsetError, match="int64"):
        OnsetStream(44_100, method="superflux").push(np.zeros(10, np.int64))
