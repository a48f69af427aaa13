"""A TCP relay between two loopback ports, for cutting one client off from a server that others still reach."""

import asyncio
import threading
from contextlib import suppress

from controller.mqtt.embedded_broker import LOOPBACK, free_port


class Relay:
    """While `cut`, bytes vanish and nobody is told, as when a cable is pulled."""

    def __init__(self, server_port):
        self.port, self.cut = free_port(), False
        self._server_port = server_port
        self._listening, self._closing = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve()), daemon=True)

    def __enter__(self):
        self._thread.start()
        self._listening.wait()
        return self

    def __exit__(self, *_):
        self._closing.set()
        self._thread.join()

    async def _serve(self):
        server = await asyncio.start_server(self._join, LOOPBACK, self.port)
        self._listening.set()
        await asyncio.to_thread(self._closing.wait)
        server.close()

    async def _join(self, from_client, to_client):
        with suppress(OSError, asyncio.CancelledError):
            from_server, to_server = await asyncio.open_connection(LOOPBACK, self._server_port)
            await asyncio.gather(self._copy(from_client, to_server), self._copy(from_server, to_client))
        to_client.close()

    async def _copy(self, source, target):
        broken = False  # a stream with a hole in it is of no more use
        try:
            while (data := await source.read(65536)) and not (broken and not self.cut):
                broken = broken or self.cut
                if not broken:
                    target.write(data)
        finally:
            target.close()
