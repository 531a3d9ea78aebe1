"""aiomqtt's client, mended for a broker that goes away at an awkward moment.

As it stands, aiomqtt 2.5 then prints tracebacks from its callbacks, though nothing is lost.
"""

from typing import Any

import aiomqtt


class Client(aiomqtt.Client):
    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        def write() -> None:
            try:
                client.loop_write()
            except Exception as error:
                if not self._disconnected.done():
                    self._disconnected.set_exception(error)

        def watch() -> None:
            if sock.fileno() >= 0:  # it may have closed since this was scheduled
                self._loop.add_writer(sock.fileno(), write)

        self._loop.call_soon_threadsafe(watch)

    def _on_disconnect(self, *arguments: Any, **keywords: Any) -> None:
        if self._connected.cancelled():  # we gave up while connecting
            return
        super()._on_disconnect(*arguments, **keywords)
        if self._disconnected.done() and not self._disconnected.cancelled():
            self._disconnected.exception()  # or asyncio reports it, if we leave without looking
