"""A listener whose calls block."""

from __future__ import annotations

import contextlib
import select
import threading
import time
import weakref
from typing import TYPE_CHECKING, ContextManager

from ._agent import ask, request
from ._channel import Channel
from ._errors import AgentGone, Error, closed_error, is_shortage
from ._forks import Slot, forks, locked
from ._stream import Stream
from ._timing import ANSWER_SECONDS, AWAY_SECONDS, HANG_UP_SECONDS, RETRY_SECONDS, after, held, pause, time_left, within

if TYPE_CHECKING:
    from ._client import Client

_WATCH_SECONDS = 0.1  # between looks at whether the agent has gone


class Listener:
    """A service port. Closing it aborts the streams not yet accepted.

    If the agent restarts, it takes the port again, and accept raises an error
    only if it cannot for 15 s. Forked processes may all accept on it.
    """

    def __init__(self, client: Client, channel: Channel, port: int) -> None:
        self.port = port
        self.timeout = client.timeout
        self._client = client
        self._channel = channel
        self._closed = False
        self._give_up: float | None = None  # on an agent that is away
        self._latest: Slot | None = None  # the channel, for all processes
        self._reset()
        forks.track(self)
        self._start_watching()

    def accept(self) -> Stream:
        """Wait for the next stream. A timeout loses none."""
        until = after(self.timeout)
        with held(self._lock, until):
            try:
                while True:
                    if stream := self._claim(until):
                        return stream
            finally:
                self._start_watching()  # again, after a fork

    def close(self) -> None:
        """Free the port, unless a forked process still holds the listener."""
        if self._closed:
            return
        self._closed = True
        if watcher := self._watcher:
            watcher.stopping.set()
        last = self._channel.let_go()
        if self._latest:
            if last:
                self._channel.replace(self._latest.get())
            self._latest.close()
        if last:
            self._channel.await_hang_up()
        self._channel.close(everywhere=last)
        if self._claiming:
            self._claiming.close()

    def __enter__(self) -> Listener:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._ticket = ""  # that has not been claimed yet
        self._claiming: Channel | None = None
        self._watcher: _Watcher | None = None

    def _share(self) -> None:
        watcher, self._watcher = self._watcher, None
        if watcher:  # a program that has started no thread must fork with none
            watcher.stopping.set()
            watcher.join(_WATCH_SECONDS)
        self._channel.share()
        if not self._closed and not self._latest:
            self._latest = Slot(self._channel.socket)

    def _start_watching(self) -> None:
        if not self._watcher and not self._closed:
            with contextlib.suppress(RuntimeError):  # with no thread, accept still does it
                watcher = _Watcher(self)
                watcher.start()
                self._watcher = watcher

    def _restore(self) -> bool:
        """Try once to take the port again if it is lost, and tell whether it still is."""
        if not self._lock.acquire(blocking=False):
            return False  # accept sees to it
        try:
            if self._channel.hung_up():
                if self._claiming:
                    self._claiming.close()
                self._ticket, self._claiming = "", None
                until = within(None, ANSWER_SECONDS)
                with self._alone(until):
                    self._reconnect(until)
                self._give_up = None
            return False
        except (OSError, ValueError):  # no agent yet, or closed meanwhile
            return True
        finally:
            self._lock.release()

    def _claim(self, until: float | None) -> Stream | None:
        """Return the next stream, or None if it was lost with its agent."""
        self._ticket = self._ticket or self._next_ticket(until)
        answer_by = within(time_left(until), ANSWER_SECONDS)
        try:
            channel = self._claiming = self._claiming or ask(
                self._client.path, b"A", answer_by, ticket=self._ticket
            )
            answer = channel.expect(b"k", answer_by)
        except Error as error:
            if self._claiming:
                self._claiming.close()
            self._claiming = None
            if is_shortage(error):
                raise
            self._ticket = ""
            # An agent that stops drops its tickets before it hangs up.
            soon = within(time_left(until), HANG_UP_SECONDS)
            if isinstance(error, AgentGone) or self._channel.hung_up(soon):
                return None
            raise
        self._ticket, self._claiming = "", None
        return Stream(channel, answer, self._client.timeout)

    def _next_ticket(self, until: float | None) -> str:
        while not self._closed:
            try:
                self._channel.poll(select.POLLIN, until)
                # Another process may have been quicker.
                with self._alone(until), contextlib.suppress(TimeoutError):
                    return str(self._channel.expect(b"i", 0)["ticket"])
            except Error:
                self._listen_again(until)
        raise closed_error()

    def _listen_again(self, until: float | None) -> None:
        give_up = self._give_up or time.monotonic() + AWAY_SECONDS
        self._give_up = give_up
        while not self._closed:
            try:
                with self._alone(until):
                    self._reconnect(within(time_left(until), ANSWER_SECONDS))
                self._give_up = None
                return
            except Error:
                if time.monotonic() > give_up:
                    self._give_up = None
                    raise
            pause(until)

    def _reconnect(self, until: float) -> None:
        if self._latest:
            self._channel.replace(self._latest.get())
            if not self._channel.hung_up():
                return  # another process has done it
        channel, _ = request(self._client.path, b"L", until, port=self.port)
        self._channel.replace(channel.socket)
        if self._latest and not self._closed:
            self._latest.put(channel.socket)

    def _alone(self, until: float | None) -> ContextManager[None]:
        if not self._latest:
            return contextlib.nullcontext()
        return locked(self._latest.reader, until)


class _Watcher(threading.Thread):
    """Keeps a port while no thread is in accept, until its listener is closed or dropped."""

    def __init__(self, listener: Listener) -> None:
        super().__init__(name="phost listener", daemon=True)
        self.stopping = threading.Event()
        self._listener = weakref.ref(listener)

    def run(self) -> None:
        lost = False
        while not self.stopping.wait(RETRY_SECONDS if lost else _WATCH_SECONDS) and (listener := self._listener()):
            lost = listener._restore()
            del listener
