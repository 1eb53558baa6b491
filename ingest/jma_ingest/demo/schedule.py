"""Decide which frames and runs the live demo delivers at each turn.

The demo follows the real clock, and never dates anything in the future, so it can run for ever. Its radar has
a frame for each minute, which is the finest step that a store can have. To have something to watch at once,
the radar starts as far behind the clock as JMA's may be, and gains a frame at each turn until it is level.
"""

from dataclasses import dataclass, field

from jma_ingest.times import DAY, HOUR

FRAME_STEP = 60
RUN_STEP = 12 * HOUR
LAG = 20 * FRAME_STEP
"""The newest frame is never further behind the clock than this."""
HISTORY = DAY + HOUR
"""With this much radar, every frame of the viewer's loop has a total of 24 hours."""
_RUNS = 2


@dataclass
class Schedule:
    """A schedule gives out each time once. After a pause, such as a laptop's sleep, it fills the gap."""

    _newest_frame: int = 0
    _newest_run: int = 0
    _earlier_frames: list[int] = field(default_factory=list)
    """These frames are yet to be given out, and come before the newest one. The oldest is first."""

    def take_new_frame(self, now: int) -> list[int]:
        """Return the time of the next frame, or no time if the radar is level with the clock."""
        this_minute = now - now % FRAME_STEP
        if self._newest_frame >= this_minute:
            return []
        following = self._newest_frame + FRAME_STEP
        self._newest_frame = max(following, this_minute - LAG)
        oldest = self._newest_frame - HISTORY
        passed_over = range(max(following, oldest), self._newest_frame, FRAME_STEP)
        self._earlier_frames = [*(time for time in self._earlier_frames if time >= oldest), *passed_over]
        return [self._newest_frame]

    def take_earlier_frames(self, most: int) -> list[int]:
        """Return the times of some frames that the history lacks, from the newest back."""
        return [self._earlier_frames.pop() for _ in range(min(most, len(self._earlier_frames)))]

    def take_runs(self, now: int) -> list[int]:
        """Return the times of the last runs that have not been given out, oldest first."""
        newest = now - now % RUN_STEP
        first = max(self._newest_run + RUN_STEP, newest - (_RUNS - 1) * RUN_STEP)
        self._newest_run = max(self._newest_run, newest)
        return list(range(first, newest + 1, RUN_STEP))
