"""Streams and calls over phost for asyncio, with no threads.

    reader, writer = await phost.aio.open_connection("198.18.2.2", 9000)
    reply = await phost.aio.call("198.18.2.2:9001", b"hello", timeout=5)

Each function takes the agent's socket as `path`, and otherwise finds it as
the phost command does.
"""

from ._call import call, start_call_server
from ._server import Server, start_server
from ._streams import StreamWriter, open_connection

__all__ = ["Server", "StreamWriter", "call", "open_connection", "start_call_server", "start_server"]
