"""What lets forked processes share a stream or a listener."""

from __future__ import annotations

import contextlib
import errno
import fcntl
import os
import socket
import struct
import threading
import weakref
from typing import Iterator, Protocol

from ._errors import closed_error
from ._timing import pause

_DESCRIPTOR = struct.Struct("i")


class Copies:
    """Tells the last of the processes that hold something that it is.

    Each holds one end of a socket pair, which the kernel closes even if it
    exits or runs another program. The other end then reads an end of file.
    """

    def __init__(self) -> None:
        self._held, self._watch = socket.socketpair()

    def release(self) -> bool:
        self._held.close()
        with self._watch, contextlib.suppress(BlockingIOError):
            return not self._watch.recv(1, socket.MSG_DONTWAIT)
        return False


class Slot:
    """Holds a socket for forked processes, as a message that nobody takes."""

    def __init__(self, first: socket.socket) -> None:
        self.reader, self._writer = socket.socketpair(type=socket.SOCK_DGRAM)
        self._send(first)

    def get(self) -> socket.socket:
        room = socket.CMSG_SPACE(_DESCRIPTOR.size)
        flags = socket.MSG_PEEK | socket.MSG_CMSG_CLOEXEC
        control = self.reader.recvmsg(1, room, flags)[1]
        if not control:
            raise OSError(errno.EMFILE, os.strerror(errno.EMFILE))
        copy = socket.socket(fileno=_DESCRIPTOR.unpack(control[0][2])[0])
        copy.setblocking(False)
        return copy

    def put(self, connection: socket.socket) -> None:
        self._send(connection)
        self.reader.recv(1)

    def close(self) -> None:
        self.reader.close()
        self._writer.close()

    def _send(self, connection: socket.socket) -> None:
        rights = _DESCRIPTOR.pack(connection.fileno())
        self._writer.sendmsg(
            [b"s"], [(socket.SOL_SOCKET, socket.SCM_RIGHTS, rights)]
        )


class _Shared(Protocol):
    def _share(self) -> None:
        """Prepare for a fork."""

    def _reset(self) -> None:
        """Start anew in the child, which has none of the other threads."""


class _Forks:
    """Prepares what is open for a fork, and gives the child its own locks."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._open: weakref.WeakSet[_Shared]
        self._open = weakref.WeakSet()
        os.register_at_fork(
            before=self._before,
            after_in_parent=lambda: self._lock.release(),
            after_in_child=self._in_child,
        )

    def track(self, item: _Shared) -> None:
        with self._lock:
            self._open.add(item)

    def _before(self) -> None:
        self._lock.acquire()
        for item in list(self._open):
            # Out of descriptors, no copy will know that it is the last.
            with contextlib.suppress(OSError):
                item._share()

    def _in_child(self) -> None:
        self._lock = threading.RLock()
        for item in list(self._open):
            item._reset()


forks = _Forks()


@contextlib.contextmanager
def locked(shared: socket.socket, until: float | None) -> Iterator[None]:
    """Keep other processes out. The kernel frees the lock of one that dies."""
    while True:
        if shared.fileno() < 0:
            raise closed_error()
        with contextlib.suppress(BlockingIOError):
            fcntl.lockf(shared, fcntl.LOCK_EX | fcntl.LOCK_NB)
            break
        pause(until, 0.0005)
    try:
        yield
    finally:
        with contextlib.suppress(OSError, ValueError):  # closed meanwhile
            fcntl.lockf(shared, fcntl.LOCK_UN)
