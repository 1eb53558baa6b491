"""Count the files of a span that are done, out of a total that is known only once every day is listed."""

from dataclasses import dataclass


@dataclass
class Tally:
    """A tally counts one pass over a span of `days` days."""

    days: int
    days_listed: int = 0
    files_listed: int = 0
    done: int = 0

    @property
    def is_exact(self) -> bool:
        return self.days_listed == self.days

    @property
    def total(self) -> int:
        """Return the number of files in the span, supposing that the days to come are like those listed."""
        return round(self.files_listed * self.days / self.days_listed) if self.days_listed else 0

    def out_of_total(self, number: int) -> str:
        """Return words such as "3 of 288", or "3 of about 52,560"."""
        return f"{number:,} of {'' if self.is_exact else 'about '}{self.total:,}"
