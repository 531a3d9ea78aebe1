"""A ROUTER socket of the supervisor. Our agents share one, and a user's program has its own."""

import asyncio
import logging
from collections.abc import Callable

import zmq

from agent.runtime.sockets import (
    DRAIN_LIMIT,
    POLLIN,
    Context,
    WatchedSocket,
    is_ready,
    open_socket,
    receive_parts,
    send_parts,
)

log = logging.getLogger("walkernet")


class AgentSocket(WatchedSocket):
    def __init__(
        self, context: Context, address: str, on_message: Callable[[bytes, bytes], None]
    ) -> None:
        socket = open_socket(context, zmq.ROUTER)
        socket.set(zmq.ROUTER_HANDOVER, 1)  # a revived program may choose the same routing id
        socket.set(zmq.BACKLOG, 4096)
        socket.bind(address)
        super().__init__(asyncio.get_running_loop(), socket)
        self._on_message, self._check_is_scheduled = on_message, False

    def on_edge(self) -> None:
        self._check_is_scheduled = False
        for _ in range(DRAIN_LIMIT):
            if not is_ready(self.socket, POLLIN):
                return
            route, *parts = receive_parts(self.socket)
            try:
                self._on_message(route, parts[-1])
            except Exception:
                # ZeroMQ signals again only once the socket has been read to its end.
                log.exception("the supervisor failed to handle a message from an agent")
        self._schedule_check()

    def send(self, route: bytes, data: bytes) -> None:
        send_parts(self.socket, route, data)
        self._schedule_check()

    def _schedule_check(self) -> None:
        if not self._check_is_scheduled:
            self._check_is_scheduled = True
            self.loop.call_soon(self.look_again)
