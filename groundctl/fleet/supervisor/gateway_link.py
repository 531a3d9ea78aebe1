"""The supervisor's ZeroMQ socket to the gateway, for the packets of applications."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

import msgspec
import zmq

from agent.runtime.curve import CurveAuthenticator, is_tcp, prepare_tcp
from agent.runtime.settings import LinkKeys
from agent.runtime.sockets import Context, ReceivingSocket, open_socket
from agent.wire.control import Reports
from agent.wire.encoding import DECODE_ERRORS, encode
from agent.wire.packet import U32
from groundctl.fleet.common.socket_folder import SocketFolder

_decode_injection = msgspec.msgpack.Decoder(tuple[U32, bytes]).decode


class GatewayLink:
    """`inject` gets a satellite's index and a control message for it."""

    def __init__(
        self, tcp_address: str | None, keys: LinkKeys | None, inject: Callable[[int, bytes], None]
    ) -> None:
        loop, self._inject = asyncio.get_running_loop(), inject
        self._context: Context = zmq.Context()
        self._folder: SocketFolder | None = None
        self._authenticator = CurveAuthenticator(loop, self._context, keys) if keys else None
        if tcp_address:
            self.address = tcp_address
        else:
            self._folder = SocketFolder()
            self.address = f"ipc://{self._folder.path}/gateway"
        socket = open_socket(self._context, zmq.DEALER)
        if is_tcp(self.address):
            prepare_tcp(socket, self.address, keys, listening=True)
        socket.bind(self.address)
        self._socket = ReceivingSocket(loop, socket, self._on_message, lambda: None)

    def _on_message(self, data: bytes) -> None:
        with suppress(*DECODE_ERRORS):
            self._inject(*_decode_injection(data))

    def send(self, reports: Reports) -> None:
        with suppress(zmq.Again):  # the gateway has gone
            self._socket.send(encode(reports))

    def close(self) -> None:
        self._socket.close()
        if self._authenticator:
            self._authenticator.close()
        self._context.term()
        if self._folder:
            self._folder.remove()
