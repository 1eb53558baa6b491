"""The exceptions sort what can go wrong by who can mend it."""

from typing import Self


class DeliveryError(Exception):
    """Something about one file keeps it out of the stores."""

    kind = "failed"

    def __init__(self, cause: str, field: int | None = None, offset: int | None = None) -> None:
        super().__init__(cause)
        self.cause = cause
        self.field = field
        self.offset = offset
        self.file: str | None = None

    def at(self, field: int | None = None, offset: int | None = None, file: str | None = None) -> Self:
        """Fill in the parts of the position that the raiser did not know."""
        if self.field is None:
            self.field = field
        if self.offset is None:
            self.offset = offset
        self.file = self.file or file
        return self

    def __str__(self) -> str:
        parts = {"field": self.field, "offset": self.offset}
        position = ", ".join(f"{name} {value}" for name, value in parts.items() if value is not None)
        return ": ".join(filter(None, (self.file, self.kind, position, self.cause)))


class TruncatedError(DeliveryError):
    """The file ends before its own structure says that it should."""

    kind = "truncated"


class CorruptError(DeliveryError):
    """The file's content breaks the rules of its format."""

    kind = "corrupt"


class UnsupportedError(DeliveryError):
    """The file uses a format or a feature that this release cannot read."""

    kind = "unsupported"


class LimitError(DeliveryError):
    """The file asks for more than the bounds in `limits` allow."""

    kind = "over the limit"


class MisfitError(DeliveryError):
    """The file's data, or the settings, disagree with the store that the data belongs in."""

    kind = "does not fit the store"


class HeldError(DeliveryError):
    """Storing the file would move an axis or stretch it by decades, so it waits for `extend`."""

    kind = "held"


class UnreadableError(DeliveryError):
    """The system would not give us the file's bytes. That may pass."""

    kind = "unreadable"


class ChangedError(DeliveryError):
    """The file changed while it was being read."""

    kind = "changed while being read"


class StorageError(Exception):
    """The stores or the ledger cannot be reached or written. No delivery is to blame."""


class DiskFullError(StorageError):
    """The disk has no room left, or the user's quota has none."""


class StoreError(Exception):
    """A store or the ledger is damaged, foreign, or from a newer release. It is left untouched."""


class DamageError(StoreError):
    """One file of a store is not as it was written."""

    def __init__(self, location: str, key: str, cause: str) -> None:
        super().__init__(location, key, cause)
        self.location = location
        self.key = key
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.location}/{self.key}: {self.cause}; run `jma-ingest repair`"


class ForeignStoreError(StoreError):
    """A folder holds a Zarr store that another program wrote."""

    def __init__(self, location: str) -> None:
        super().__init__(location)
        self.location = location

    def __str__(self) -> str:
        remedy = "open it with xarray.open_zarr, and keep it out of the folder of stores"
        return f"{self.location}: this Zarr store was not written by jma-ingest; {remedy}"


class UnavailableError(Exception):
    """The source of a fetch is down, or does not want us. It is of no use to ask for anything else.

    `wait` is the seconds for which the server has asked us to stay away, or 0.
    """

    def __init__(self, cause: str, wait: float = 0) -> None:
        super().__init__(cause)
        self.wait = wait


class TooCostlyError(Exception):
    """A query asks for more than the server allows."""


class CursorError(Exception):
    """The file of a cursor is damaged, or cannot be read or written."""


class JobError(Exception):
    """The program that `events --exec` runs has failed, or cannot be started."""


class StoppedError(Exception):
    """The process was asked to stop in the middle of long work."""


class BusyError(Exception):
    """Another process has the exclusive use of the stores, or of a cursor."""
