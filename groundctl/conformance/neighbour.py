"""A scripted neighbour: the far end of one link of the program under test."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import cast

import zmq

from agent.core.link_protocol import PROBE_BYTES, cost_of
from agent.runtime.curve import is_tcp, prepare_tcp
from agent.runtime.settings import LinkKeys
from agent.runtime.sockets import Context, ReceivingSocket, open_socket
from agent.topology import Link
from agent.wire.encoding import WIRE_VERSION, FrameError, encode
from agent.wire.frame import Frame, read_frame
from agent.wire.packet import Packet

MAX_FRAMES, MAX_BYTES = 10_000, 64 << 20  # far more than any point calls for


class Neighbour:
    """`link` is the program's name for the link."""

    def __init__(
        self,
        context: Context,
        run: int,
        link: Link,
        keys: LinkKeys | None,
        on_departure: Callable[[str], None],
    ) -> None:
        self.link, self.name = link, f"the {link.name.lower()} link"
        self._context, self._run, self._keys = context, run, keys
        self._on_departure = on_departure
        self.address = ""
        self.answers = False  # whether it acknowledges when asked to
        self.busy_ms = 0
        self.frames: list[Frame] = []
        self.packets: list[Packet] = []
        self.sent = self.received = self.acked = self._bytes = 0
        self._listener: ReceivingSocket | None = None
        self._sender = open_socket(context, zmq.PUSH)

    def listen(self, address: str) -> None:
        socket = open_socket(self._context, zmq.PULL)
        self._listener = ReceivingSocket(
            asyncio.get_running_loop(), socket, self._on_message, lambda: None
        )
        if is_tcp(address):
            prepare_tcp(socket, address, self._keys, listening=True)
        socket.bind(address)
        self.address = cast(bytes, socket.get(zmq.LAST_ENDPOINT)).decode()

    def connect(self, address: str, server: LinkKeys | None = None) -> None:
        """`server` are the program's keys, if they differ from this neighbour's."""
        if is_tcp(address):
            prepare_tcp(self._sender, address, self._keys, listening=False)
        if server:
            self._sender.set(zmq.CURVE_SERVERKEY, server.public.encode())
        self._sender.connect(address)

    def stop_listening(self) -> None:
        if self._listener:
            self._listener.close()
            self._listener = None

    def close(self) -> None:
        self.stop_listening()
        self._sender.close()

    def _on_message(self, data: bytes) -> None:
        self._bytes += len(data)
        if len(self.frames) >= MAX_FRAMES or self._bytes > MAX_BYTES:
            self._on_departure(f"it floods {self.name}")
            return
        try:
            frame = read_frame(data, self._run)
        except FrameError as error:
            self._on_departure(f"it sent a bad frame on {self.name}: {error}")
            return
        if frame.link != self.link:
            self._on_departure(f"a frame on {self.name} has link {frame.link:d}, not {self.link:d}")
        self.frames.append(frame)
        self.packets += frame.packets
        self.received, self.acked = frame.sent, frame.acked
        if frame.wants_ack and self.answers:
            self.acknowledge()

    def frame(self, packets: list[Packet], wants_ack: bool = False) -> Frame:
        acked, link = self.received if self.answers else 0, self.link.opposite
        return Frame(
            WIRE_VERSION, self._run, link, wants_ack, self.sent, acked, self.busy_ms, packets
        )

    def send_bytes(self, data: bytes) -> None:
        with suppress(zmq.Again):  # the program's socket is of the wrong kind, or has refused us
            self._sender.send(data, zmq.DONTWAIT)

    def send(self, *packets: Packet) -> None:
        self.sent += cost_of(list(packets))
        self.send_bytes(encode(self.frame(list(packets))))

    def probe(self) -> None:
        self.sent += PROBE_BYTES
        self.send_bytes(encode(self.frame([], wants_ack=True)))

    def acknowledge(self) -> None:
        """Acknowledge all that has come, and from now on whenever asked to."""
        self.answers = True
        self.send_bytes(encode(self.frame([])))
