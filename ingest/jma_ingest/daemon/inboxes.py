"""Say which paths the daemon watches."""

import os

from jma_config.settings import Settings
from jma_ingest.backends import Storage
from jma_ingest.formats.names import is_temporary
from jma_ingest.pipeline.ledger.ledger import state_folder


class Inboxes:
    def __init__(self, settings: Settings, storage: Storage) -> None:
        self.paths = [str(inbox) for inbox in settings.inboxes]
        self.excluded = own_folders(settings, storage)

    def watches(self, path: str) -> bool:
        """Say whether a path is below an inbox, outside our own folders, and free of temporary names."""
        inbox = next((inbox for inbox in self.paths if path.startswith(f"{inbox.rstrip('/')}/")), None)
        if inbox is None:
            return False
        for folder in self.excluded:
            # One of our folders may also lie above the inbox, and then it excludes nothing.
            if path.startswith(f"{folder}/") and folder.startswith(inbox):
                return False
        return not any(map(is_temporary, path.removeprefix(inbox).split("/")))


def own_folders(settings: Settings, storage: Storage) -> set[str]:
    """Return the folders that the daemon writes to and never scans."""
    named = (storage.location, state_folder(settings, storage), settings.archive, settings.quarantine)
    return {os.path.realpath(folder) for folder in named if folder}


def want_same_files(old: Settings, new: Settings, storage: Storage) -> bool:
    """Say whether two sets of settings look in the same places, and want files of the same names."""

    def intake(settings: Settings) -> object:
        names = {
            name: (product.kind, product.files, product.exclude, product.since, product.until, product.select)
            for name, product in settings.products().items()
        }
        return set(settings.inboxes), own_folders(settings, storage), names

    return intake(old) == intake(new)
