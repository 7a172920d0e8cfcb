"""Decoding, seeking, mixing down and encoding audio."""

from torchonset.io.audio.reader import (
    Audio,
    AudioInfo,
    AudioReader,
    Selection,
    audio_info,
    conform,
    energy_share_above,
    load_audio,
)

__all__ = [
    "Audio",
    "AudioInfo",
    "AudioReader",
    "Selection",
    "audio_info",
    "conform",
    "energy_share_above",
    "load_audio",
]

unheard_share = energy_share_above  # its name in 0.2.0
