"""Decoding, seeking, mixing down and encoding audio."""

from torchonset.io.audio.reader import (
    Audio,
    AudioInfo,
    AudioReader,
    Selection,
    audio_info,
    conform,
    load_audio,
    unheard_share,
)

__all__ = [
    "Audio",
    "AudioInfo",
    "AudioReader",
    "Selection",
    "audio_info",
    "conform",
    "load_audio",
    "unheard_share",
]
