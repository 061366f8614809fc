"""The Python side of TestCallsWithPython: calls.py blocking|asyncio SOCKET ADDRESS.

It serves calls on a port that it prints, and passes each on to the Go server at ADDRESS.
"""

import asyncio
import sys

import phost
import phost.aio

MAX_REQUEST = 4 << 20
kind, path, address = sys.argv[1:]


def blocking() -> None:
    client = phost.Client(path)
    listener = client.listen(0)
    print(listener.port, flush=True)

    def forward(request: phost.Request) -> bytes:
        return client.call(address, request.data, timeout=request.time_left())

    phost.serve(listener, forward, max_request=MAX_REQUEST)


async def with_asyncio() -> None:
    async def forward(request: phost.Request) -> bytes:
        return await phost.aio.call(address, request.data, path=path, timeout=request.time_left())

    server = await phost.aio.start_call_server(forward, 0, path=path, max_request=MAX_REQUEST)
    print(server.port, flush=True)
    await server.serve_forever()


if kind == "blocking":
    blocking()
else:
    asyncio.run(with_asyncio())
