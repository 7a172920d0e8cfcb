"""The file formats of onsets: a file for each, and one table of them."""

from torchonset.io.formats.table import (
    DEFAULT_FORMAT,
    FORMATS,
    TABLE,
    channel_name,
    check_format,
    format_of,
    render_onsets,
)

__all__ = ["DEFAULT_FORMAT", "FORMATS", "TABLE", "channel_name", "check_format", "format_of", "render_onsets"]
