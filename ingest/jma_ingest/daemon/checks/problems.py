"""A check yields problems, and a problem's severity decides what is done about it."""

from collections.abc import Iterable
from enum import Enum, auto
from typing import NamedTuple


class Severity(Enum):
    FATAL = auto()
    """The settings are wrong, and the daemon refuses them at the start and at a reload."""
    IMPAIRING = auto()
    """The daemon starts, but some of its work fails or waits until the settings or a folder are mended."""
    DAMAGE = auto()
    """A store or the ledger is damaged, or is from a newer release. No setting is to blame."""
    UNREACHABLE = auto()
    """The stores cannot be read, so they could not be checked. A start waits, and a reload is refused."""


class Problem(NamedTuple):
    severity: Severity
    message: str


def messages_of(problems: Iterable[Problem], *severities: Severity) -> list[str]:
    """Return the messages of those problems that have one of these severities."""
    return [problem.message for problem in problems if problem.severity in severities]
