"""Try a drafted entry, by loading its samples into stores that are then thrown away."""

import logging
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from jma_config.settings import validate_settings
from jma_config.values import SettingsError, merged
from jma_ingest.errors import StorageError
from jma_ingest.pipeline.load import find_files, load_files
from jma_ingest.pipeline.outcome import Outcome, State
from jma_ingest.pipeline.session import open_session

_LOADED = (State.STORED, State.SUPERSEDED, State.UNCHANGED)


def faults_of_draft(draft: str, samples: Sequence[Path], given: Mapping[str, Any]) -> list[str]:
    """Return a sentence for each reason why a draft does not load its samples.

    `given` has the user's settings. Only their entries take part, so that none of their folders is touched.
    """
    entries = {table: given[table] for table in ("products", "parameters") if table in given}
    outcomes: list[Outcome] = []
    try:
        with TemporaryDirectory() as stores, _without_log():
            settings = validate_settings(merged(entries, tomllib.loads(draft)) | {"stores": stores})
            with open_session(settings) as session, session.pipeline() as pipeline:
                load_files(session, pipeline, find_files(samples), outcomes.append)
    except SettingsError as error:
        return [f"The draft is not valid as it stands: {error}"]
    except StorageError as error:
        return [f"The draft could not be tried, for want of a temporary folder; set TMPDIR to one: {error}"]
    return [
        f"The draft does not load {outcome.path.name}: {outcome.reason}"
        for outcome in outcomes
        if outcome.state not in _LOADED
    ]


@contextmanager
def _without_log() -> Iterator[None]:
    """Keep the trial out of the log, where it would seem that the samples had been stored."""
    logger = logging.getLogger("jma_ingest")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)
