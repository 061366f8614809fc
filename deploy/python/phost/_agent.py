"""Finding the agent's socket, and making a request there."""

from __future__ import annotations

import contextlib
import os
import socket
from typing import Any

from ._channel import Channel, encode
from ._errors import AgentMissing, NoAgentError
from ._timing import pause

_PROTOCOL_VERSION = 1


def request(path: str | None, kind: bytes, until: float | None, **fields: object) -> tuple[Channel, dict[str, Any]]:
    """Make a request on a new connection, and return that with the answer."""
    channel = ask(path, kind, until, **fields)
    try:
        return channel, channel.expect(b"k", until)
    except BaseException:
        channel.close()
        raise


def ask(path: str | None, kind: bytes, until: float | None, **fields: object) -> Channel:
    """Make a request on a new connection, and leave the answer unread."""
    payload = encode(version=_PROTOCOL_VERSION, **fields)
    connection = _connect(path or default_path(), until)
    channel = Channel(connection, read_ahead=kind != b"L")
    with contextlib.suppress(NoAgentError):  # a refusal may be waiting
        channel.send(kind, payload, until)
    return channel


def _connect(path: str, until: float | None) -> socket.socket:
    connection = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM)
    connection.setblocking(False)
    try:
        while True:
            with contextlib.suppress(BlockingIOError):  # its backlog is full
                connection.connect(path)
                return connection
            pause(until)
    except OSError as error:
        connection.close()
        if isinstance(error, TimeoutError):
            raise
        advice = "start one with 'phost agent', or set PHOST_SOCKET"
        if isinstance(error, PermissionError):
            advice = "join the group in its socket_group setting"
        raise AgentMissing(
            f"no phost agent at {path} ({error}): {advice}"
        ) from None


def default_path() -> str:
    if os.environ.get("PHOST_SOCKET"):
        return os.environ["PHOST_SOCKET"]
    user, runtime = os.geteuid(), os.environ.get("XDG_RUNTIME_DIR")
    folder = f"{runtime}/phost" if runtime else f"/tmp/phost-{user}"
    own = f"{folder}/agent.sock"
    # Anybody can make a folder in /tmp.
    if user != 0 and os.path.exists(own) and os.lstat(folder).st_uid == user:
        return own
    return "/run/phost/agent.sock"
