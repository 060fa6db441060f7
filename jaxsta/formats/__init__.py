"""This package defines the stored formats. It knows classes only by their records."""

from ._archive import DamagedError, read_archive, write_archive
from ._codec import Decoder, Encoder
from ._folder import Folder, Identity
from ._migrations import digest_in, implied_tolerance, migrated
from ._schema import (
    CHECKPOINT_VERSION,
    FILE_VERSION,
    SAVED,
    STORED_NAMES,
    declared_fields,
    digest_of,
    stored_as,
)
