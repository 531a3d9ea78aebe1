"""ZeroMQ sockets on an asyncio loop.

`loop.add_reader` on a socket's FD costs about half of what `zmq.asyncio` does. That FD is
edge-triggered, and any call on the socket may swallow an edge: so look at EVENTS after each call.
"""

import asyncio
from collections.abc import Callable
from typing import cast

import zmq

from agent.packet import MAX_FRAME_BYTES

Socket = zmq.Socket[bytes]
Context = zmq.Context[Socket]

# As plain numbers, since arithmetic on pyzmq's enums is slow.
EVENTS, DONTWAIT = int(zmq.EVENTS), int(zmq.DONTWAIT)
POLLIN, POLLOUT = int(zmq.POLLIN), int(zmq.POLLOUT)
DRAIN_LIMIT = 1000  # messages; then the loop's other work gets a turn


def open_socket(context: Context, kind: int) -> Socket:
    socket = context.socket(kind)
    socket.linger = 0
    # Past this ZeroMQ hangs up unseen. Up to it, an oversized frame is read, counted and logged.
    socket.maxmsgsize = 16 * MAX_FRAME_BYTES
    # Credit and the ground's window bound what is sent. The mark counts messages, not bytes, and
    # would make a slow peer look like one that has gone.
    socket.sndhwm = 0
    socket.reconnect_ivl, socket.reconnect_ivl_max = 100, 500
    return socket


def events_of(socket: Socket) -> int:
    return cast(int, socket.get(EVENTS))


class Watched:
    """A socket whose `on_edge` runs whenever its state may have changed."""

    def __init__(self, socket: Socket) -> None:
        self.socket = socket
        self.loop = asyncio.get_running_loop()
        self.loop.add_reader(socket.fileno(), self.on_edge)
        self.loop.call_soon(self.look_again)

    def on_edge(self) -> None:
        raise NotImplementedError

    def look_again(self) -> None:
        if not self.socket.closed:
            self.on_edge()

    def close(self) -> None:
        self.loop.remove_reader(self.socket.fileno())
        self.socket.close()


class Inbox(Watched):
    """Hands over every waiting message, and then says so: replies can go out as one batch."""

    def __init__(
        self, socket: Socket, on_message: Callable[[bytes], None], on_drained: Callable[[], None]
    ) -> None:
        super().__init__(socket)
        self._on_message, self._on_drained = on_message, on_drained

    def drain(self) -> bool:
        socket, taken = self.socket, 0
        while events_of(socket) & POLLIN:
            if taken == DRAIN_LIMIT:
                self.loop.call_soon(self.look_again)
                break
            self._on_message(socket.recv(DONTWAIT))
            taken += 1
        return taken > 0

    def on_edge(self) -> None:
        if self.drain():
            self._on_drained()

    def send(self, data: bytes) -> None:
        self.socket.send(data, DONTWAIT)
        if events_of(self.socket) & POLLIN:
            self.loop.call_soon(self.look_again)


class Outlet(Watched):
    """A PUSH socket to one neighbour. With IMMEDIATE it is writable exactly while connected."""

    def __init__(self, socket: Socket, address: str, on_change: Callable[[bool], None]) -> None:
        socket.immediate = True
        socket.connect(address)
        super().__init__(socket)
        self._on_change, self._connected = on_change, False

    def on_edge(self) -> None:
        self._note(bool(events_of(self.socket) & POLLOUT))

    def send(self, data: bytes) -> bool:
        """Return whether the message went."""
        try:
            self.socket.send(data, DONTWAIT)
        except zmq.Again:
            self._note(False)
            self.loop.call_soon(self.look_again)
            return False
        if not (self._connected and events_of(self.socket) & POLLOUT):
            self.loop.call_soon(self.look_again)
        return True

    def _note(self, connected: bool) -> None:
        if connected != self._connected:
            self._connected = connected
            self._on_change(connected)
