"""The file formats of onsets, and the table of them."""

from torchonset.io.formats.table import (
    DEFAULT_FORMAT,
    FORMATS,
    channel_name,
    check_format,
    format_of,
    render_onsets,
)

__all__ = ["DEFAULT_FORMAT", "FORMATS", "channel_name", "check_format", "format_of", "render_onsets"]
