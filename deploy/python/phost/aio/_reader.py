"""The reading end of a stream."""

from __future__ import annotations

import asyncio
from typing import Callable

from .._errors import Error, repeated


class Reader(asyncio.StreamReader):
    """A StreamReader that gives the bytes which came before an error, and then the error.

    set_exception would drop those bytes, so this raises where the base class
    would wait for more.
    """

    _buffer: bytearray
    _wakeup_waiter: Callable[[], None]
    _failure: Error | None = None

    def fail(self, error: Error) -> None:
        self._failure = error
        self._wakeup_waiter()

    async def _wait_for_data(self, caller: str) -> None:
        had = len(self._buffer)
        if not self._failure:
            await super()._wait_for_data(caller)  # type: ignore[misc]
        if self._failure and len(self._buffer) == had:
            error, self._failure = self._failure, repeated(self._failure)
            raise error
