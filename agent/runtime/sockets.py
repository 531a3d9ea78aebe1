"""ZeroMQ sockets on an asyncio loop.

`loop.add_reader` on a socket's FD costs about half of what `zmq.asyncio` does. That FD is
edge-triggered, and any call on the socket may consume an edge, so check EVENTS after each call.
"""

import asyncio
from collections.abc import Callable
from typing import Any

import zmq
import zmq.backend

from agent.wire.encoding import MAX_FRAME_BYTES

Loop = asyncio.AbstractEventLoop
Socket = zmq.backend.Socket
Context = zmq.Context[zmq.Socket[bytes]]

# As plain numbers, since arithmetic on pyzmq's enums is slow.
FD, DONTWAIT, SNDMORE = int(zmq.FD), int(zmq.DONTWAIT), int(zmq.SNDMORE)
POLLIN, POLLOUT = int(zmq.POLLIN), int(zmq.POLLOUT)
DRAIN_LIMIT = 1000  # messages; then the loop's other work gets a turn

# The compiled methods, without the Python wrappers that are slow in a process that just woke.
_get: Any = zmq.backend.Socket.get
_send = zmq.backend.Socket.send
_poll: Any = zmq.backend.zmq_poll

_OPTIONS = (
    (zmq.LINGER, 0),
    # Above this ZeroMQ disconnects silently. Below it, an oversized frame is counted and logged.
    (zmq.MAXMSGSIZE, 16 * MAX_FRAME_BYTES),
    # Credit and the ground's window bound what is sent. The mark counts messages, not bytes, and
    # would make a slow peer look like one that has gone.
    (zmq.SNDHWM, 0),
    (zmq.RECONNECT_IVL, 100),
    (zmq.RECONNECT_IVL_MAX, 500),
)


class PlainContext(zmq.backend.Context):
    """Makes sockets without pyzmq's Python layer, whose pages each forked agent would copy."""

    def socket(self, kind: int) -> Socket:
        return Socket(self, kind)


def open_socket(context: Context | PlainContext, kind: int) -> Socket:
    socket = context.socket(kind)
    for option, value in _OPTIONS:
        socket.set(option, value)
    return socket


def is_ready(socket: Socket, event: int) -> bool:
    """Whether the socket has this event. In pyzmq, polling is faster than reading EVENTS."""
    return bool(_poll([(socket, event)], 0))


def receive_parts(socket: Socket) -> list[bytes]:
    """As `recv_multipart`, which spends most of its time on reading RCVMORE."""
    part = socket.recv(DONTWAIT, copy=False)
    parts = [part.bytes]
    while part.more:
        part = socket.recv(DONTWAIT, copy=False)
        parts.append(part.bytes)
    return parts


def send_parts(socket: Socket, *parts: bytes) -> None:
    for part in parts[:-1]:
        _send(socket, part, DONTWAIT | SNDMORE)
    _send(socket, parts[-1], DONTWAIT)


class WatchedSocket:
    """A socket whose `on_edge` runs whenever its state may have changed."""

    def __init__(self, loop: Loop, socket: Socket) -> None:
        self.loop, self.socket = loop, socket
        loop.add_reader(_get(socket, FD), self.on_edge)
        loop.call_soon(self.look_again)

    def on_edge(self) -> None:
        raise NotImplementedError

    def look_again(self) -> None:
        if not self.socket.closed:
            self.on_edge()

    def close(self) -> None:
        self.loop.remove_reader(_get(self.socket, FD))
        self.socket.close()


class ReceivingSocket(WatchedSocket):
    """Calls `on_message` for each waiting message, then `on_drained`, so replies can be batched."""

    def __init__(
        self,
        loop: Loop,
        socket: Socket,
        on_message: Callable[[bytes], None],
        on_drained: Callable[[], None],
    ) -> None:
        super().__init__(loop, socket)
        self._on_message, self._on_drained = on_message, on_drained

    def drain(self) -> bool:
        socket, taken = self.socket, 0
        while is_ready(socket, POLLIN):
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
        _send(self.socket, data, DONTWAIT)
        if is_ready(self.socket, POLLIN):
            self.loop.call_soon(self.look_again)


class NeighbourSocket(WatchedSocket):
    """A PUSH socket to one neighbour. With IMMEDIATE it is writable exactly while connected."""

    def __init__(self, loop: Loop, socket: Socket, on_change: Callable[[bool], None]) -> None:
        socket.set(zmq.IMMEDIATE, 1)
        super().__init__(loop, socket)
        self._on_change, self._connected = on_change, False

    def connect(self, address: str) -> None:
        self.socket.connect(address)
        self.loop.call_soon(self.look_again)

    def on_edge(self) -> None:
        self._set_connected(is_ready(self.socket, POLLOUT))

    def send(self, data: bytes) -> bool:
        """Return whether the message went."""
        try:
            _send(self.socket, data, DONTWAIT)
        except zmq.Again:
            self._set_connected(False)
            self.loop.call_soon(self.look_again)
            return False
        # A send may consume a connection event. A disconnect makes it fail, but a connect does not.
        if not self._connected:
            self.loop.call_soon(self.look_again)
        return True

    def _set_connected(self, connected: bool) -> None:
        if connected != self._connected:
            self._connected = connected
            self._on_change(connected)
