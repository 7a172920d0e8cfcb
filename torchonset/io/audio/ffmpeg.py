"""Compressed audio and the sound of a video, through FFmpeg."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from typing import Any, BinaryIO, cast

import av
import numpy as np

from torchonset.errors import AudioError
from torchonset.io.audio.clock import SHORTEST_GAP, Timed, follow_timestamps
from torchonset.io.audio.joins import SHORT_TAG, TAGS, after_ogg_pages, mp3_counts
from torchonset.io.audio.source import BLOCK_FRAMES, AudioInfo, Frames, Precision, check_duration, cut_short
from torchonset.io.stopping import raise_if_stopped

# Formats in which FFmpeg seeks exactly. In the others, packets are passed over one by one.
_SEEKABLE = "ape,asf,caf,flac,flv,matroska,mov,ogg,tta,wv"
# Formats without timestamps. Those that FFmpeg makes up count tags as sound, and miss a change of rate.
_UNTIMED = "aac,ac3,amr,avi,dts,eac3,mp3,mpc,mpc8,nistsphere"
# Self-contained formats only, and no protocol at all: a playlist could name other files or hosts.
_OPTIONS = {"format_whitelist": f"{_SEEKABLE},{_UNTIMED},mpeg,mpegts,mxf,wav", "protocol_whitelist": "none"}
# Before version 19, PyAV refuses a file whose tags are not UTF-8, unless it is told otherwise.
_ANY_TAGS: dict[str, Any] = {"metadata_errors": "ignore"} if int(av.__version__.split(".")[0]) < 19 else {}
_ENCODINGS = {"u8": "PCM_U8", "s16": "PCM_16", "s32": "PCM_24", "dbl": "DOUBLE"}
# Samples by which the usual encoder and the decoder delay the sound, for files that do not state it.
_USUAL_DELAY = {"mp3": 1105, "mp2": 481, "aac": 1024, "ac3": 256, "eac3": 256, "dts": 512}
_OPUS_RATES = (8000, 12_000, 16_000, 24_000)
_LAYER_II = re.compile(rb"\xff[\xf4\xf5\xfc\xfd]")
# Stands for a delay as long as the first frame.
_ONE_FRAME = -1
_LONGEST_PADDING = 2304
# Seconds decoded before the first that is wanted, for the decoder to settle.
_RUN_UP = 1.0


class FFmpegDecoder:
    """Reads the default audio track of a file of `size` bytes. In a video, frame 0 is the first picture."""

    def __init__(self, file: BinaryIO, size: int) -> None:
        self._mp3_frames, mp3_end = mp3_counts(file)
        self._first_ogg_page = after_ogg_pages(file, 0, headers_only=True) or math.inf
        file.seek(0)
        try:
            self._container = av.open(file, "r", container_options=_OPTIONS, **_ANY_TAGS)
        except (av.FFmpegError, OSError, ValueError) as error:
            raise AudioError("not an audio file, or its header is damaged") from error
        if not (tracks := self._container.streams.audio):
            raise AudioError("has no audio track")
        self._stream = max(tracks, key=lambda track: bool(track.disposition & av.stream.Disposition.default))
        codec = self._stream.codec_context
        if codec is None or codec.format is None or not codec.sample_rate:
            raise AudioError("not an audio file, or its codec is damaged or unknown")
        self._format, self._codec = self._container.format.name.split(",")[0], codec.codec.canonical_name
        self._timed = self._format not in _UNTIMED.split(",")
        self._is_ogg_opus = (self._format, self._codec) == ("ogg", "opus")
        encoding = "PCM_32" if self._codec.startswith("pcm_s32") else _ENCODINGS.get(codec.format.packed.name)
        duration = self._stated_duration(mp3_end >= max(1, size - SHORT_TAG))
        # FFmpeg decodes all Opus at 48 kHz. The header of an Ogg file says what rate the sound had before.
        recorded = int.from_bytes((codec.extradata or b"")[12:16], "little") if self._is_ogg_opus else 0
        rate = next((each for each in _OPUS_RATES if 0 < recorded <= each), codec.sample_rate)
        self.info = AudioInfo(rate, codec.channels, duration, None, encoding)
        # The samples of delay to remove, and whether padding that the file does not state may end it.
        self._delay = _USUAL_DELAY.get(self._codec, 0)
        self._padded = self._delay > 0 or self._codec.startswith("wmav")
        # FFmpeg drops two frames of WMA, but its own encoder, known by its flags, delays the sound by one.
        flags = (codec.extradata or b"")[2 if self._codec == "wmav1" else 4 :]
        if self._codec in ("wmav1", "wmav2") and flags.startswith(b"\1\0"):
            codec.options, self._delay = {"flags2": "+skip_manual"}, _ONE_FRAME
        # The timestamps that this track and the others have reached, and the one to decode from.
        self._now = self._end_of_tracks = self._target = -math.inf
        # The seconds to add to timestamps, since their clock has started again.
        self._restarts = 0.0

    def blocks(self, precision: Precision, first: int) -> Iterator[Frames]:
        rate, channels, frames = self.info.sample_rate, self.info.channels, self._frames()
        if not (opening := next(frames, None)):
            return
        start = opening[0] + (opening[1].samples if self._delay == _ONE_FRAME else self._delay) / rate
        origin = self._origin(opening[0], start)
        if sought := origin + first / rate > start + 2 * _RUN_UP:
            self._seek(origin + first / rate - _RUN_UP)
        # The first frame's layout, which a header may leave unnamed, is kept so that no channel is mixed.
        layout = opening[1].layout if opening[1].layout.nb_channels == channels else self._stream.layout
        output = f"osf={'flt' if precision == 'float32' else 'dbl'}:ochl={layout.name}"
        # A fragmented MP4 lengthens its first packet, by any amount, to start the sound with the picture.
        first_gap = 0.002 if self._format == "mov" else SHORTEST_GAP
        due, held = first, np.zeros((0, channels), precision)
        frames = frames if sought else chain([opening], frames)
        for time, piece in follow_timestamps(frames, rate, output, first_gap, sought=sought):
            position = round((time - origin) * rate)
            check_duration(position / rate)
            for done in range(due, position, BLOCK_FRAMES):
                yield held
                held = np.zeros((min(BLOCK_FRAMES, position - done), channels), precision)
            # The last samples are held back, as they may turn out to be padding.
            sound = np.concatenate([held, piece[max(0, due - position) :]])
            yield sound[: -2 * _LONGEST_PADDING]
            held, due = sound[-2 * _LONGEST_PADDING :], max(due, position + len(piece))
        self._check_complete(opening[0])
        if self._format == "mov" and self.info.duration:
            excess = due - round((opening[0] + self.info.duration - origin) * rate)
            yield held[:-excess] if 0 < excess < _LONGEST_PADDING else held
        else:
            yield _without_padding(held) if self._padded else held

    def close(self) -> None:
        self._container.close()

    def _stated_duration(self, one_mp3: bool) -> float | None:
        """Give the seconds that the header states. FFmpeg's estimates from the bitrate are not believed."""
        stream = self._stream
        reported = float(stream.duration * stream.time_base) if stream.duration and stream.time_base else None
        # Matroska states no length for a track, so a track that has one got it by estimate.
        if self._format == "matroska" and self._container.duration and not reported:
            return self._container.duration / av.time_base
        if self._is_ogg_opus and reported:
            # FFmpeg gives the last timestamp here, and a recording of a stream does not begin at zero.
            pre_skip = int.from_bytes((stream.codec_context.extradata or b"")[10:12], "little")
            return reported - (max(0, stream.start_time or 0) + pre_skip) / stream.codec_context.sample_rate
        return reported if one_mp3 or self._format in ("mov", "ogg", "flac") else None

    def _origin(self, stamp: float, start: float) -> float:
        """Give the timestamp of time zero, from those of the first frame and of the start of its sound."""
        for video in self._container.streams.video:
            if not video.disposition & av.stream.Disposition.attached_pic and video.time_base:
                picture = float((video.start_time or 0) * video.time_base)
                # Where both tracks start together, the writer did not allow for the codec's delay. Writers
                # round their timestamps, and those of WebM disagree on whether to count the delay of Opus in.
                slack = 0.008 if self._codec == "opus" else 0.002
                return start if min(abs(stamp - picture), abs(start - picture)) <= slack else picture
        return start

    def _seek(self, target: float) -> None:
        """Go to a place at or before a timestamp. `_frames` passes over the packets up to it."""
        self._target = target
        # After a seek in an Ogg file of FLAC, FFmpeg gives a page of wrong timestamps.
        if self._format in _SEEKABLE.split(",") and (self._format, self._codec) != ("ogg", "flac"):
            with suppress(av.FFmpegError):
                self._container.seek(place := int(target * av.time_base))
                landed = _seconds(next(self._container.demux(self._stream)))
                self._container.seek(place if landed is not None and landed <= target else 0)
            self._now = -math.inf

    def _frames(self) -> Iterator[Timed]:
        """Yield the decoded frames from the target on, each with its timestamp.

        Packets that cannot be decoded before or after the sound are tags or a cut. Within it they are damage.
        """
        began, damaged, in_tag = None, False, False
        known: dict[tuple[int, bytes], list[float]] = {}
        try:
            for packet in self._container.demux():
                if packet.stream is not self._stream:
                    self._end_of_tracks = max(self._end_of_tracks, _seconds(packet) or 0.0)
                    continue
                self._note_edges(packet, is_first=began is None)
                lengths = self._lengths(packet, known) if self._now < self._target else []
                if len(lengths) > 1 and self._now + lengths[1] < self._target:
                    self._now += lengths[1]
                    continue
                try:
                    frames = cast(list[av.AudioFrame], packet.decode())
                except av.FFmpegError:
                    # Joined files have tags inside, and a packet after a seek may need those before it.
                    in_tag |= bytes(packet).startswith(TAGS)
                    damaged |= not in_tag and not (self._timed and self._now < self._target + _RUN_UP / 2)
                    continue
                before = self._now
                for frame in frames:
                    time = self._advance(frame.time if self._timed else None)
                    if damaged and began is not None:
                        raise AudioError(f"damaged at {time - began:.2f} s")
                    began, damaged, in_tag = time if began is None else began, False, False
                    self._now += frame.samples / frame.sample_rate
                    if self._now >= self._target:
                        yield time, frame
                lengths.append(self._now - before)
        except av.FFmpegError as error:
            raise AudioError(f"truncated or damaged ({error.strerror})") from error
        if damaged and began is None:
            raise AudioError("not an audio file, or damaged throughout")

    def _note_edges(self, packet: av.Packet, *, is_first: bool) -> None:
        """Learn from a packet whether the file states its delay or padding, which FFmpeg then removes."""
        if self._padded and (packet.is_discard or packet.has_sidedata("skip_samples")):
            self._delay, self._padded = (0, True) if is_first else (self._delay, False)
        elif is_first and self._codec == "mp3" and _LAYER_II.match(bytes(packet)):
            self._delay = _USUAL_DELAY["mp2"]  # A broadcast may declare MP3 for what is layer II.
        elif is_first and (packet.pos or 0) > self._first_ogg_page and not self._container.streams.video:
            raise AudioError("damaged: its first Ogg page is broken")

    def _lengths(self, packet: av.Packet, known: dict[tuple[int, bytes], list[float]]) -> list[float]:
        """List how long packets like this one lasted. The second figure holds for this one too.

        Without timestamps, packets are alike if they agree in size and header. The first of a kind may be
        decoded at the rate of the kind before it.
        """
        if not self._timed:
            return known.setdefault((packet.size, bytes(packet)[:3]), [])
        self._advance(stamp := _seconds(packet))
        return [] if stamp is None or not packet.duration else [float(packet.duration * packet.time_base)] * 2

    def _advance(self, stamp: float | None) -> float:
        """Move on to a timestamp, and return it. Without one, the sound goes on where it was."""
        if stamp is None:
            self._now = 0.0 if self._now == self._target == -math.inf else self._now
            return self._now
        step = stamp + self._restarts - self._now
        if step < -0.1:
            # The clock starts again, as in joined broadcasts, and the sound plays on.
            self._restarts -= step
        elif self._format == "ogg" and 0.05 < step < math.inf:
            # FFmpeg passes over a bad page, and shows the gap only after the next.
            raise AudioError(f"damaged: an Ogg page is broken or missing before {stamp:.2f} s")
        self._now = stamp + self._restarts
        return self._now

    def _check_complete(self, start: float) -> None:
        """Refuse a file that ends before its stated length, given the timestamp that it began with."""
        raise_if_stopped()
        found, declared, rate = self._now - start, self.info.duration, self.info.sample_rate
        # A stated length may count the delay in, and that of HE-AAC is thousands of samples.
        slack = max(0.1, 8192 / rate)
        if self._format == "matroska":
            # It states the length of its longest track, which need not be the sound.
            found, slack = max(self._now, self._end_of_tracks), 0.5
        elif self._format == "avi":
            # Sound that is lost from an AVI leaves no gap, so all that follows would be early.
            declared, slack = float(self._stream.frames * (self._stream.time_base or 0)), 0.03
        elif self._format == "mp3":
            # With a large tag behind it, a cut MP3 looks like a joined one, and so has no `duration`.
            declared = self._mp3_frames * (1152 if rate >= 32_000 else 576) / rate
        if declared and -math.inf < found < declared - slack:
            raise cut_short(found, declared)


def _seconds(packet: av.Packet) -> float | None:
    """Give a packet's timestamp in seconds, if it has one."""
    base = packet.time_base
    return None if packet.pts is None or base is None else packet.pts * base.numerator / base.denominator


def _without_padding(tail: Frames) -> Frames:
    """Cut the `(frames, channels)` end of a file where it drops to silence for good.

    That step would be an onset. Sound that lasts to the end, or dies away, is kept whole.
    """
    power, span = np.square(tail, dtype=np.float64).sum(axis=1), 96
    cuts = np.arange(max(span, len(power) - _LONGEST_PADDING), len(power))
    sums = np.concatenate([[0.0], power.cumsum()])
    before = (sums[cuts] - sums[cuts - span]) / span
    mean_after = (sums[-1] - sums[cuts]) / (len(power) - cuts)
    # The loudest sample counts too, as one soft stroke in a long silence hardly moves a mean.
    loudest_after = np.maximum.accumulate(power[::-1])[::-1][cuts]
    steps = cuts[(before > 100 * mean_after) & (before > 10 * loudest_after)]
    return tail[: steps[0]] if len(steps) else tail
