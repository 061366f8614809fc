"""Waiting until a time on the monotonic clock, where None means for ever."""

from __future__ import annotations

import contextlib
import threading
import time
from typing import Iterator

from ._errors import timeout_error

ANSWER_SECONDS = 15.0  # a dial may wait for a name to resolve
HANG_UP_SECONDS = 2.0
GRACE_SECONDS = 0.05  # for the agent to answer a call whose time is up
AWAY_SECONDS = 15.0  # how long a listener waits for its agent to come back
RETRY_SECONDS = 0.02
_FOR_EVER_SECONDS = 1e9  # locks take no timeout that is much longer


def within(seconds: float | None, most: float) -> float:
    """Return when to give up on the agent, which gets a moment at least."""
    wait = most if seconds is None else min(seconds, most)
    return time.monotonic() + max(wait, GRACE_SECONDS)


def pause(until: float | None, seconds: float = RETRY_SECONDS) -> None:
    left = time_left(until)
    if left == 0:
        raise timeout_error()
    time.sleep(seconds if left is None else min(seconds, left))


def after(seconds: float | None) -> float | None:
    return None if seconds is None or seconds > _FOR_EVER_SECONDS else time.monotonic() + seconds


def time_left(until: float | None) -> float | None:
    return None if until is None else max(until - time.monotonic(), 0)


@contextlib.contextmanager
def held(lock: threading.Lock, until: float | None) -> Iterator[None]:
    left = time_left(until)
    if not lock.acquire(timeout=-1 if left is None else left):
        raise timeout_error()
    try:
        yield
    finally:
        lock.release()
