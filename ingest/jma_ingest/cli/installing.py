"""Define the command that prepares an installation to run as a service."""

import logging
from pathlib import Path
from typing import Annotated

from typer import Argument

from jma_ingest.cli.console import say

log = logging.getLogger(__name__)


def init(
    folder: Annotated[Path, Argument(metavar="DIR", help="The folder in which the files will be kept.")],
) -> None:
    """Write the files for running as a service.

    It writes the settings, the systemd units, an example job and the alert rules. A file that already exists
    is left as it is.

    jma-ingest init /etc/jma-ingest
    """
    from jma_ingest.operations.installing.files import write_files
    from jma_ingest.operations.installing.installation import this_installation
    from jma_ingest.operations.installing.steps import next_steps

    installation = this_installation(folder)
    for path, is_written in write_files(installation):
        say(f"wrote {path}" if is_written else f"left {path} as it is")
    say()
    if installation.needs_homes():
        say("The program, its Python or DIR is in a home folder, so the units need ProtectHome=read-only.")
    for line in next_steps(installation):
        say(line)
    obstacles = installation.obstacles()
    for obstacle in obstacles:
        log.warning("%s", obstacle)
    if obstacles:
        log.warning("to avoid that, install under /opt with the system's Python, and give a DIR under /etc")
