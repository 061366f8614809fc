"""The server of calls, with a thread for each call in progress."""

from __future__ import annotations

import contextlib
import threading
import time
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
    calls = _Calls(lambda stream: _answer(stream, handler, max_request))
    try:
        with listener:
            while stream := _accept(listener):
                calls.start(stream)
                calls.wait(most=max_calls - 1)
        calls.wait(most=0)
    finally:
        calls.abort()
        calls.wait(most=0)


class _Calls:
    """The calls in progress. A ThreadPoolExecutor would refuse them once the main thread has ended."""

    def __init__(self, answer: Callable[[Stream], None]) -> None:
        self._answer = answer
        self._streams: set[Stream] = set()
        self._fewer = threading.Condition()

    def start(self, stream: Stream) -> None:
        thread = threading.Thread(target=self._run, args=[stream], name="phost call")
        try:
            self._streams.add(stream)
            thread.start()
        except BaseException as error:
            stream.abort()
            if thread.ident is None:  # or else an interrupt came just after it began
                self._end(stream)
            if not isinstance(error, RuntimeError):
                raise
            fmt.log.error("the call from %s is dropped: %s", stream.peer, error)  # at the limit of threads

    def wait(self, most: int) -> None:
        with self._fewer:
            self._fewer.wait_for(lambda: len(self._streams) <= most)

    def abort(self) -> None:
        for stream in self._streams.copy():
            stream.abort()

    def _run(self, stream: Stream) -> None:
        try:
            with contextlib.suppress(OSError):  # the caller has gone, or is none
                self._answer(stream)
        finally:
            self._end(stream)

    def _end(self, stream: Stream) -> None:
        stream.abort()
        with self._fewer:
            self._streams.discard(stream)
            self._fewer.notify()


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
