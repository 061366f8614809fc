"""Requests to the agent that do not block the event loop."""

from __future__ import annotations

import asyncio
from typing import Any

from .._agent import ask
from .._channel import Channel
from .._errors import Error, timeout_error
from .._timing import ANSWER_SECONDS, RETRY_SECONDS, after, time_left


async def request(
    path: str | None, kind: bytes, seconds: float | None = ANSWER_SECONDS, **fields: object
) -> tuple[Channel, dict[str, Any]]:
    """Make a request on a new connection, and return that with the answer."""
    until = after(seconds)
    while True:
        try:
            channel = ask(path, kind, 0, **fields)
            break
        except TimeoutError:  # the socket's backlog is full
            if time_left(until) == 0:
                raise
        await asyncio.sleep(RETRY_SECONDS)
    try:
        return channel, await expect(channel, b"k", until)
    except BaseException:
        channel.close()
        raise


async def expect(channel: Channel, kind: bytes, until: float | None) -> dict[str, Any]:
    """Return the fields of the next frame of a kind, or raise an error."""
    while True:
        try:
            return channel.expect(kind, 0)
        except Error:  # which may be a TimeoutError too
            raise
        except TimeoutError:
            pass
        if time_left(until) == 0:
            raise timeout_error()
        await _readable(channel.socket.fileno(), time_left(until))


async def _readable(descriptor: int, seconds: float | None) -> None:
    loop, ready = asyncio.get_running_loop(), asyncio.Event()
    timer = None if seconds is None else loop.call_later(seconds, ready.set)
    loop.add_reader(descriptor, ready.set)
    try:
        await ready.wait()
    finally:
        loop.remove_reader(descriptor)
        if timer:
            timer.cancel()
