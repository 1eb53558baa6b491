"""Run a user's program for an event."""

import json
import shlex
import shutil
import subprocess
from collections.abc import Mapping
from typing import Any

from jma_config.values import SettingsError
from jma_ingest.errors import JobError


class Job:
    """A job is a program with its arguments. No shell runs it, and an event reaches it only as its input."""

    def __init__(self, command: str, environment: Mapping[str, str]) -> None:
        """Split a command into words as a shell would. Raise now if there is no such program."""
        self._environment = environment
        try:
            self._words = shlex.split(command)
        except ValueError as error:
            raise SettingsError(f"--exec: {str(error).lower()}") from None
        if not self._words:
            raise SettingsError("--exec: give a program to run")
        if shutil.which(self._words[0]) is None:
            raise JobError(f"--exec: {self._words[0]} is not found, or is not executable")

    def run(self, event: dict[str, Any]) -> None:
        """Give the program an event as a line of JSON, and raise JobError unless it exits with 0."""
        line = f"{json.dumps(event)}\n".encode()
        try:
            status = subprocess.run(self._words, input=line, env=self._environment).returncode
        except OSError as error:
            raise JobError(f"--exec: cannot run {self._words[0]}: {error.strerror}") from None
        if status:
            ending = f"exited with {status}" if status > 0 else f"was ended by signal {-status}"
            raise JobError(
                f"{self._words[0]} {ending} on the `{event['kind']}` event of {event['store']} at "
                f"{event['time']}; a cursor stays before that event"
            )
