"""The server of calls, with a thread for each call in progress."""

from __future__ import annotations

import contextlib
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Callable

from . import _call_format as fmt
from ._call import Messages
from ._errors import is_shortage
from ._listener import Listener
from ._stream import Stream
from ._timing import RETRY_SECONDS

Handler = Callable[[fmt.Request], fmt.Bytes]


def serve(
    listener: Listener, handler: Handler, *, max_request: int = fmt.MAX_BODY, max_calls: int = fmt.MAX_CALLS
) -> None:
    """Answer calls until the listener is closed, and the calls in progress have finished.

    The handler gets each request that has arrived whole, and returns the
    reply's bytes. Up to max_calls run at once, in threads. An exception in this
    thread, such as KeyboardInterrupt, cancels the calls, and is raised once
    their handlers have returned.
    """
    fmt.check_limit("max_request", max_request, 0)
    fmt.check_limit("max_calls", max_calls, 1)
    slots = threading.Semaphore(max_calls)
    streams: set[Stream] = set()

    def run(stream: Stream) -> None:
        try:
            with contextlib.suppress(OSError):  # the caller has gone, or is none
                _answer(stream, handler, max_request)
        finally:
            stream.abort()
            streams.discard(stream)
            slots.release()

    with ThreadPoolExecutor(max_calls, "phost call") as threads, listener:
        try:
            while slots.acquire() and (stream := _accept(listener)):
                streams.add(stream)
                threads.submit(run, stream)
            threads.shutdown()
        finally:
            for unfinished in streams.copy():
                unfinished.abort()


def _accept(listener: Listener) -> Stream | None:
    """Return the next stream, or None once the listener is closed."""
    while not listener._closed:
        try:
            return listener.accept()
        except OSError as error:
            if not (listener._closed or isinstance(error, TimeoutError) or is_shortage(error)):
                raise
            time.sleep(RETRY_SECONDS)
    return None


def _answer(stream: Stream, handler: Handler, max_request: int) -> None:
    messages = Messages(stream, None, fmt.STALL_SECONDS)
    try:
        fmt.check_request_start(messages.read(fmt.START_SIZE))
        messages.until, size = fmt.parse_request(messages.read(fmt.FIELDS.size), max_request)
    except fmt.Refusal as refusal:
        reply = refusal.reply
    else:
        # A caller sends nothing after its request, so any news means that it has gone.
        request = fmt.Request(messages.read(size), stream.peer, messages.until, stream._has_news)
        if request.cancelled():  # while it waited its turn
            return
        try:
            reply = fmt.reply_message(handler(request))
        except Exception as error:
            reply = fmt.failure_message(error, request)
    messages.write(reply)
    stream.close()
