"""Tests the streams for asyncio."""

import asyncio
import functools
import gc
import os
import signal
import threading
import time
from unittest import mock

import phost
import phost.aio
from test_support import TIMEOUT, AgentsTest, answers, payload


def in_loop(test):
    @functools.wraps(test)
    def run(self):
        async def main():
            self.logged = []
            asyncio.get_running_loop().set_exception_handler(lambda _, context: self.logged.append(context))
            await asyncio.wait_for(test(self), TIMEOUT)
            gc.collect()  # ends the streams that the test has dropped

        asyncio.run(main())
        self.assertEqual(self.logged, [])

    return run


async def echo(reader, writer):
    while data := await reader.read(1 << 20):
        writer.write(data)
        await writer.drain()
    writer.close()


async def eventually(done):
    while not done():
        await asyncio.sleep(0.005)


class StreamsTest(AgentsTest):
    def open(self, port, **options):
        return phost.aio.open_connection("127.0.0.2", port, path=self.near.path, **options)

    def serve(self, callback):
        return phost.aio.start_server(callback, 0, path=self.far.path)

    async def pair(self):
        """Return the near reader and writer, and the far ones."""
        accepted = asyncio.Queue()
        async with await self.serve(lambda *ends: accepted.put_nowait(ends)) as server:
            return (*await self.open(server.port), *await accepted.get())

    async def exchange(self, port, data):
        reader, writer = await self.open(port)
        writer.announce(len(data), deadline=1)
        writer.write(data)
        writer.write_eof()
        self.assertTrue(await reader.read() == data)
        await writer.flush()
        writer.close()
        await writer.wait_closed()

    @in_loop
    async def test_many_streams_need_no_threads_and_leave_nothing(self):
        threads, descriptors = set(threading.enumerate()), len(os.listdir("/proc/self/fd"))
        async with await self.serve(echo) as server:
            sizes = [20 << 20, *range(200)]
            await asyncio.gather(*(self.exchange(server.port, payload(size)) for size in sizes))
            self.assertLessEqual(set(threading.enumerate()), threads)
        self.assertLessEqual(len(os.listdir("/proc/self/fd")), descriptors)
        self.far.listen(server.port).close()

    @in_loop
    async def test_is_asyncios_own_interface(self):
        reader, writer, _, far = await self.pair()
        self.assertIsInstance(reader, asyncio.StreamReader)
        self.assertIsInstance(writer, asyncio.StreamWriter)
        self.assertEqual(far.get_extra_info("peername")[0], "127.0.0.1")
        with self.assertRaises(asyncio.TimeoutError):  # which loses nothing
            await asyncio.wait_for(reader.readline(), 0.01)
        far.writelines([b"one\n", b"two"])
        far.write_eof()
        self.assertRaises(RuntimeError, far.write, b"more")
        self.assertEqual([line async for line in reader], [b"one\n", b"two"])
        self.assertTrue(reader.at_eof())

    @in_loop
    async def test_writer_waits_for_a_slow_reader(self):
        _, writer, far, _far_writer = await self.pair()
        written = 0
        with self.assertRaises(asyncio.TimeoutError):
            while written < 200 << 20:
                writer.write(bytes(1 << 20))
                written += 1 << 20
                await asyncio.wait_for(writer.drain(), 0.3)
        self.assertLess(writer.transport.get_write_buffer_size(), 2 << 20)
        writer.close()
        self.assertEqual(len(await far.read()), written)
        await writer.wait_closed()

    @in_loop
    async def test_flush_passes_unread_bytes(self):
        reader, writer, _, far = await self.pair()
        far.write(bytes(1 << 20))
        far.close()
        await eventually(lambda: not writer.transport.is_reading())
        await writer.flush()
        self.assertEqual(len(await reader.read()), 1 << 20)

    @in_loop
    async def test_dropped_writer_gives_its_bytes_and_then_an_error(self):
        reader, _writer, _, far = await self.pair()
        far.write(b"line\nhalf")
        del far
        await eventually(lambda: reader._failure)
        self.assertEqual(await reader.readline(), b"line\n")
        for read in [reader.readline, reader.read, lambda: reader.readexactly(1)]:
            with self.fails(phost.Code.ABORTED):
                await read()
        self.assertFalse(reader.at_eof())

    @in_loop
    async def test_failed_write_leaves_the_answer_to_read(self):
        reader, writer, _, far = await self.pair()
        far.write(b"no")
        far.close()
        with self.assertRaises(BrokenPipeError):
            while True:
                writer.write(b"x")
                await writer.drain()
        self.assertEqual(await reader.read(), b"no")
        writer.close()
        await writer.wait_closed()  # it has been said

    @in_loop
    async def test_drain_strands_no_frame_that_it_read_ahead(self):
        reader, writer = await self.open(9000)
        await asyncio.sleep(0)
        with self.listener.accept() as far:  # blocks, so that the loop sees nothing
            far.sendall(b"all")
            far.close_write()
            far.flush()
            time.sleep(0.05)
            await writer.drain()
            self.assertEqual(await reader.read(), b"all")

    @in_loop
    async def test_refusal(self):
        with self.assertRaises(ConnectionRefusedError):
            await self.open(1)
        with self.assertRaises(phost.NoAgentError):
            await phost.aio.open_connection("127.0.0.2", 1, path=f"{self.folder}/absent")
        with self.fails(phost.Code.PORT_IN_USE):
            await phost.aio.start_server(echo, 9000, path=self.far.path)
        reader, writer = await self.open(1, wait=False)
        with self.fails(phost.Code.NO_LISTENER):
            await reader.read()
        writer.write(b"lost")
        writer.close()
        with self.fails(phost.Code.NO_LISTENER):
            await writer.wait_closed()

    @in_loop
    async def test_unfinished_flow_aborts(self):
        reader, writer, far, _far_writer = await self.pair()
        writer.announce(10)
        writer.write(b"half")
        writer.close()
        with self.assertRaisesRegex(ValueError, "6 announced"):
            await writer.wait_closed()
        with self.fails(phost.Code.ABORTED):
            await far.read()
        with self.assertRaisesRegex(phost.Error, "closed by this program"):
            await reader.read()

    @in_loop
    async def test_failed_or_cancelled_callback_aborts(self):
        async def callback(reader, writer):
            writer.write(b"half")
            raise KeyError(await reader.read(1))

        server = await self.serve(callback)
        serving = asyncio.ensure_future(server.serve_forever())
        for end in [lambda: writer.write(b"x"), serving.cancel]:
            reader, writer = await self.open(server.port)
            await reader.readexactly(4)
            end()
            with self.fails(phost.Code.ABORTED):
                await reader.read()
        await server.wait_closed()
        self.assertIsInstance(self.logged.pop()["exception"], KeyError)

    @in_loop
    async def test_cancelled_call_cancels_its_handler(self):
        handlers = asyncio.Queue()

        async def handler(_):
            handlers.put_nowait(asyncio.current_task())
            await asyncio.Event().wait()

        async with await phost.aio.start_call_server(handler, 9001, path=self.far.path):
            call = asyncio.ensure_future(phost.aio.call("127.0.0.2:9001", b"", path=self.near.path))
            task = await handlers.get()
            call.cancel()
            await eventually(task.cancelled)

    @in_loop
    async def test_frozen_agent_blocks_no_loop_and_a_dead_one_fails_all(self):
        reader, writer, *_far = await self.pair()
        self.near_agent.send_signal(signal.SIGSTOP)
        os.waitpid(self.near_agent.pid, os.WUNTRACED)
        writer.write(bytes(8 << 20))
        with self.assertRaises(TimeoutError):
            await phost.aio.call("127.0.0.2:9000", b"", path=self.near.path, timeout=0.05)
        waiting = asyncio.gather(reader.read(), writer.drain(), writer.flush(), return_exceptions=True)
        await asyncio.sleep(0)
        self.near_agent.kill()
        for result in await waiting:
            self.assertIsInstance(result, phost.NoAgentError)
        writer.close()

    @in_loop
    async def test_silent_host_is_a_timeout_only_once(self):
        self.restart_far("peer_timeout=200ms")
        await eventually(lambda: answers(self.far))
        reader, _writer = await phost.aio.open_connection("127.0.0.3", 1, path=self.far.path, wait=False)
        for first in [True, False]:
            with self.assertRaises(phost.Error) as caught:
                await reader.read()
            self.assertEqual(isinstance(caught.exception, TimeoutError), first)

    @in_loop
    async def test_server_comes_back(self):
        server = await self.serve(echo)
        self.restart_far()
        await eventually(lambda: answers(self.far) and self.far.status()["load"]["listeners"] == 2)
        await self.exchange(server.port, b"back")
        with mock.patch("phost.aio._server.AWAY_SECONDS", 0.1), self.assertRaises(phost.NoAgentError):
            self.far_agent.kill()
            await server.serve_forever()
        self.assertIn("has stopped", self.logged.pop()["message"])
