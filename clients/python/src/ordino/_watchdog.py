"""Ends the calls that have outlasted `retry_for`.

A slow call on a healthy node is left alone, because it may only be large. So the watchdog probes the
node first.
"""

import contextlib
import time
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from typing import Any

from ._transport import Replies, Runtime

TICK = 0.05
"""The seconds between two looks at the calls."""
LEAST_WAIT = 0.15
"""Every call gets this many seconds, however little time is left."""
PROBE_TIMEOUT = 0.25
PROBE_PAUSE = 0.5
"""The seconds until a call on a healthy node is looked at again."""
IDLE_TICKS = 20
"""The watchdog stops after this many looks that find no call."""


@dataclass(eq=False, slots=True)
class Wait:
    replies: Replies
    give_up_at: float
    has_given_up: bool = False


class Watchdog:
    """Watches the calls to one node."""

    def __init__(self, runtime: Runtime, is_well: Callable[[], Coroutine[Any, Any, bool]]) -> None:
        self._runtime, self._is_well = runtime, is_well
        self._current: object | None = None
        """Stands for the task or thread that is watching."""
        self._closed = runtime.event()
        self.waits: set[Wait] = set()
        """A caller removes its own wait when the wait ends."""

    def add(self, wait: Wait) -> None:
        wait.give_up_at = max(wait.give_up_at, time.monotonic() + LEAST_WAIT)
        self.waits.add(wait)
        if self._current is None:
            self._runtime.spawn(self._run(current := object()))
            self._current = current

    def close(self) -> None:
        self._closed.set()

    async def _run(self, current: object) -> None:
        idle_ticks = 0
        try:
            while not await self._closed.wait_for(TICK):
                idle_ticks = 0 if self.waits else idle_ticks + 1
                if idle_ticks == IDLE_TICKS and self._current is current:
                    self._current = None
                # A call that is added from now on starts another watchdog.
                if self._current is not current and (self._current is not None or not self.waits):
                    return
                self._current = current
                if overdue := [it for it in list(self.waits) if it.give_up_at <= time.monotonic()]:
                    await self._end_unless_well(overdue)
        finally:
            if self._current is current:
                self._current = None

    async def _end_unless_well(self, overdue: list[Wait]) -> None:
        probe = self._runtime.spawn(self._is_well())
        await self._runtime.wait_for_one([probe], PROBE_TIMEOUT)
        for wait in overdue:
            wait.give_up_at = time.monotonic() + PROBE_PAUSE
            if not (probe.done() and probe.result()):
                # The removal fails if the answer has come meanwhile.
                with contextlib.suppress(KeyError):
                    wait.has_given_up = True
                    self.waits.remove(wait)
                    wait.replies.cancel()
