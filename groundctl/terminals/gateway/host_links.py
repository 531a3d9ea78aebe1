"""The gateway's ZeroMQ socket to each host's supervisor. Packets take these, never the broker."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from time import monotonic

import msgspec
import zmq

from agent.errors import WalkernetError
from agent.runtime.curve import is_tcp, prepare_tcp
from agent.runtime.settings import LinkKeys
from agent.runtime.sockets import POLLOUT, Context, ReceivingSocket, is_ready, open_socket
from agent.wire.control import Reports
from groundctl.fleet.client.session import Session
from groundctl.fleet.mqtt import messages as m
from groundctl.model.run_state import HostInfo

CONNECT_TIMEOUT_S = 5.0

_decode_reports = msgspec.msgpack.Decoder(Reports).decode

log = logging.getLogger("walkernet")


class HostLinks:
    def __init__(self, session: Session, keys: LinkKeys | None) -> None:
        self._session, self._keys = session, keys
        self.on_reports: Callable[[Reports, int], None] = lambda reports, clock_offset_ns: None
        self._context: Context = zmq.Context()
        self._sockets: dict[str, ReceivingSocket] = {}  # by the host's peer name

    def host_of(self, index: int) -> HostInfo:
        return next(host for host in self._session.state.hosts if index < host.stop)

    def send(self, index: int, message: bytes) -> bool:
        """Give a control message to this satellite's host. False if that cannot be reached."""
        host = self.host_of(index)
        if host.reachable and (socket := self._sockets.get(host.peer)):
            with suppress(zmq.Again):
                socket.send(msgspec.msgpack.encode((index, message)))
                return True
        return False

    async def follow_hosts(self) -> None:
        """Connect to the hosts that are new, and close the links to those that were replaced."""
        hosts = {host.peer: host for host in self._session.state.hosts}
        for peer in self._sockets.keys() - hosts.keys():
            self._sockets.pop(peer).close()
        new = (host for host in hosts.values() if host.reachable and host.peer not in self._sockets)
        await asyncio.gather(*map(self._connect, new))

    async def _connect(self, host: HostInfo) -> None:
        bus, ask = self._session.bus, m.OpenGatewayLink(over_tcp=self._keys is not None)
        try:
            address = (await bus.ask(host.peer, ask, m.Address, CONNECT_TIMEOUT_S)).address
        except WalkernetError as error:
            log.warning("host %s gave the gateway no address: %s", host.name, error)
            return
        socket = open_socket(self._context, zmq.DEALER)
        socket.set(zmq.IMMEDIATE, 1)  # so that packets do not pile up for a host that has gone
        if is_tcp(address):
            prepare_tcp(socket, address, self._keys, listening=False)
        socket.connect(address)
        loop, deadline = asyncio.get_running_loop(), monotonic() + CONNECT_TIMEOUT_S
        while not (is_connected := is_ready(socket, POLLOUT)) and monotonic() < deadline:
            await asyncio.sleep(0.005)
        if not is_connected:
            log.warning("cannot reach host %s at %s: is a firewall closing it?", host.name, address)
        on_message = partial(self._on_message, host.peer)
        self._sockets[host.peer] = ReceivingSocket(loop, socket, on_message, lambda: None)

    def _on_message(self, peer: str, data: bytes) -> None:
        """What a host sends after it has been replaced does not count."""
        for host in self._session.state.hosts:
            if host.peer == peer:
                self.on_reports(_decode_reports(data), host.monotonic_offset_ns)
                return

    def close(self) -> None:
        for socket in self._sockets.values():
            socket.close()
        self._sockets.clear()
        self._context.destroy()
