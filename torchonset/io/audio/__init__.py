"""Decoding, seeking, mixing down and encoding audio."""

from torchonset.io.audio.reader import Audio, AudioReader, audio_info, conform, load_audio
from torchonset.io.audio.source import AudioInfo
from torchonset.io.selection import Selection

__all__ = ["Audio", "AudioInfo", "AudioReader", "Selection", "audio_info", "conform", "load_audio"]
