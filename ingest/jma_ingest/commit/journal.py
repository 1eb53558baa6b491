"""The list of a commit's moves, which can be carried out again after any interruption."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from enum import IntEnum

from jma_ingest.backends import Storage
from jma_ingest.backends.base import JOURNALS
from jma_ingest.stores.layout.base import folder_of, main_store_of
from jma_ingest.stores.layout.files import ROOT
from jma_ingest.stores.series.reading import store_names

TOKEN = "[0-9a-f]{32}"
"""Names a writer."""

Moves = dict[str, str | None]
"""Each key's staged file, or None for deletion."""


class Phase(IntEnum):
    """The order of publishing. Each phase is durable before the next begins."""

    RETRACT = 0
    DATA = 1
    PRESENT = 2
    ARRAY_METADATA = 3
    ROOT_METADATA = 4


@dataclass
class Journal:
    families: list[str]
    stores: list[str] = field(default_factory=list)
    phases: list[Moves] = field(default_factory=list)
    replace: list[str] = field(default_factory=list)
    """A staged folder, and the store that it replaces."""
    fingerprints: dict[str, str] = field(default_factory=dict)
    """By staged file. A renamed file is gone from staging, and only this tells it from a lost one."""
    doubted: bool = False
    """It could not be carried out whole, and the stores must be mended."""

    def encode(self) -> bytes:
        required = ("families", "stores", "phases")
        return json.dumps(
            {name: value for name, value in vars(self).items() if value or name in required}
        ).encode()

    def staged(self) -> set[str]:
        return {staged for phase in self.phases for staged in phase.values() if staged}

    def take_fingerprints(self, storage: Storage) -> None:
        self.fingerprints = {
            staged: mark for staged in self.staged() if (mark := storage.fingerprint(staged))
        }

    def carry_out(self, storage: Storage) -> list[str]:
        """Returns the keys whose staged files are lost. After a loss, nothing more is marked present."""
        if self.replace:
            storage.replace_folder(*self.replace)
        last_moves = {key: staged for phase in self.phases for key, staged in phase.items()}
        lost: list[str] = []
        for phase in self.phases:
            moves = [(key, staged) for key, staged in phase.items() if not (lost and _marks_present(key))]
            missing = (key for key in storage.publish(moves) if phase[key] == last_moves[key])
            lost += (key for key in missing if not self._is_in_place(storage, key, phase[key] or ""))
        return lost

    def _is_in_place(self, storage: Storage, key: str, staged: str) -> bool:
        return staged in self.fingerprints and self.fingerprints[staged] == storage.fingerprint(key)

    def deleted_stores(self, storage: Storage) -> list[str]:
        """A store that has lost only its root is there to be mended."""
        folders = map(folder_of, self.stores)
        return [
            folder
            for folder in folders
            if storage.read(f"{folder}/{ROOT}") is None and not storage.names(folder)
        ]

    def without_deleted_stores(self, storage: Storage) -> "Journal":
        """Finishing a commit to a store that was deleted meanwhile would leave a store of holes."""
        gone = tuple(f"{folder}/" for folder in self.deleted_stores(storage))
        kept = [
            {key: staged for key, staged in phase.items() if not key.startswith(gone)}
            for phase in self.phases
        ]
        return replace(self, phases=kept)


def _marks_present(key: str) -> bool:
    return "/present/" in key and not key.endswith(".json")


def journal_keys(storage: Storage, token: str = TOKEN) -> list[str]:
    return [f"{JOURNALS}/{name}" for name in storage.names(JOURNALS) if re.fullmatch(rf"{token}\.\d+", name)]


def read_journals(storage: Storage, token: str = TOKEN) -> Iterator[tuple[str, Journal]]:
    for key in journal_keys(storage, token):
        if (content := storage.read(key)) is not None:
            try:
                yield key, Journal(**json.loads(content))
            except (ValueError, TypeError):  # it may have been halfway through any store
                yield key, Journal(sorted(set(map(main_store_of, store_names(storage)))), doubted=True)
