"""The names that callers still import from here. They live in `ledger`."""

from torchonset.io.files.ledger import DETECTED, digest_of, written_as
from torchonset.io.files.ledger import records_of as stamps_of

__all__ = ["DETECTED", "JOURNAL", "digest_of", "stamps_of", "written_as"]

JOURNAL = ".torchonset-journal"
