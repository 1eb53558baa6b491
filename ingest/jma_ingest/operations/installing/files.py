"""Write the settings, the units, the example job and the alert rules for one installation."""

import os
import re
import shlex
import sys
from collections.abc import Iterator
from pathlib import Path

from jma_config.values import SettingsError
from jma_ingest.errors import StorageError
from jma_ingest.operations.installing import quoting
from jma_ingest.operations.installing.installation import Installation

SETTINGS, JOB = "jma-ingest.toml", "job"
WATCH_UNIT, JOB_UNIT, SERVE_UNIT = "jma-ingest.service", "jma-ingest-job.service", "jma-ingest-serve.service"
UNITS = (WATCH_UNIT, JOB_UNIT, SERVE_UNIT)
_TEMPLATES = Path(__file__).with_name("templates")
_SYSTEM_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"


def write_files(installation: Installation) -> Iterator[tuple[Path, bool]]:
    """Write each file that is missing. Yield the path of every file, and whether it was written."""
    folder = installation.folder
    if os.path.lexists(folder) and not os.path.isdir(folder):
        raise SettingsError(f"{folder} is not a folder")
    # The units' user must be able to read all this, whatever the caller's own mask is. None of it is secret.
    own_mask = os.umask(0o022)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name in (SETTINGS, *UNITS, JOB, "alerts.yml"):
            text = (_TEMPLATES / name).read_text(encoding="utf-8")
            if name in UNITS:
                text = _filled_in(text, installation)
            yield folder / name, _create(folder / name, os.fsencode(text), 0o755 if name == JOB else 0o644)
    except OSError as error:
        raise StorageError(f"cannot write {error.filename or folder}: {error.strerror}") from None
    finally:
        os.umask(own_mask)


def _filled_in(template: str, installation: Installation) -> str:
    """Replace each @NAME@ in a unit. One pass does it, so that a path cannot be taken for such a name."""
    values = {
        "PROGRAM": quoting.command(installation.program),
        "SETTINGS": quoting.argument(str(installation.folder / SETTINGS)),
        # `--exec` splits its value as a shell would, so that path is quoted twice.
        "JOB": quoting.argument(shlex.quote(str(installation.folder / JOB))),
        "PATH": quoting.quoted(f"PATH={os.path.dirname(sys.executable)}:{_SYSTEM_PATH}"),
        "PROTECT_HOME": "read-only" if installation.needs_homes() else "yes",
    }
    return re.sub(r"@([A-Z_]+)@", lambda found: values[found[1]], template)


def _create(path: Path, content: bytes, mode: int) -> bool:
    """Create a file and return True, unless anything has its name, even a link that leads nowhere."""
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
    except FileExistsError:
        return False
    try:
        with open(descriptor, "wb") as file:
            file.write(content)
    except BaseException:
        path.unlink()  # Otherwise the next `init` would keep the half-written file.
        raise
    return True
