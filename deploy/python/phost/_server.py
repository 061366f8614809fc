"""The server of calls, with a thread for each call in progress."""

from __future__ import annotations

import contextlib
import queue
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
    with contextlib.closing(_Pool(lambda stream: _answer(stream, handler, max_request))) as pool, listener:
        while stream := _accept(listener):
            pool.submit(stream)
            pool.wait(most=max_calls - 1)
        pool.wait(most=0)


class _Pool:
    """Threads that answer calls. A ThreadPoolExecutor would refuse calls once the main thread has ended."""

    def __init__(self, answer: Callable[[Stream], None]) -> None:
        self._answer = answer
        self._threads: list[threading.Thread] = []
        self._queue: queue.SimpleQueue[Stream | None] = queue.SimpleQueue()  # None ends the threads
        self._streams: set[Stream] = set()  # of the calls in progress
        self._fewer = threading.Condition()

    def submit(self, stream: Stream) -> None:
        if len(self._streams) >= len(self._threads):
            self._add_thread()
        self._streams.add(stream)
        self._queue.put(stream)

    def wait(self, most: int) -> None:
        """Wait until at most so many calls are in progress."""
        with self._fewer:
            self._fewer.wait_for(lambda: len(self._streams) <= most)

    def close(self) -> None:
        """Cancel the calls in progress, and wait for their handlers."""
        self._queue.put(None)
        for stream in self._streams.copy():
            stream.abort()
        for thread in self._threads:
            thread.join()

    def _add_thread(self) -> None:
        thread = threading.Thread(target=self._work, name="phost call")
        try:
            thread.start()
            self._threads.append(thread)
        except RuntimeError:  # at the limit of threads, a call waits for one of the others
            if not self._threads:
                raise

    def _work(self) -> None:
        while stream := self._queue.get():
            try:
                self._answer(stream)
            except OSError:  # the caller has gone, or is none
                pass
            except BaseException:  # such as a handler's SystemExit, which must not take the thread
                fmt.log.exception("the call from %s failed", stream.peer)
            stream.abort()
            with self._fewer:
                self._streams.discard(stream)
                self._fewer.notify()
        self._queue.put(None)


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
