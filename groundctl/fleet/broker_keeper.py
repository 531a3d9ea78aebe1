"""Keeps the embedded broker running. The sockets are ours, so a restart keeps its ports."""

import asyncio
import logging
import secrets
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from msgspec import Struct

from groundctl.fleet import children
from groundctl.fleet.access import BrokerAccess

BACKLOG = 1024
RESTART_PAUSE_S = 0.5

log = logging.getLogger("walkernet")


class BrokerOrders(Struct):
    password: str
    loopback_fd: int


async def _keep(orders: BrokerOrders) -> None:
    command = children.module_command("groundctl.fleet.broker")
    while True:
        child = await children.spawn(command, orders, pass_fds=[orders.loopback_fd])
        try:
            async for line in children.lines(child.stderr):
                log.warning("broker: %s", line)
        finally:
            await children.release(child, patience_s=2)
        log.warning("the broker ended with status %s; starting it again", child.returncode)
        await asyncio.sleep(RESTART_PAUSE_S)


@asynccontextmanager
async def embedded_broker() -> AsyncIterator[BrokerAccess]:
    """Clients may connect at once: they wait in the socket's backlog until it has started."""
    password = secrets.token_urlsafe(24)
    with socket.create_server(("127.0.0.1", 0), backlog=BACKLOG) as loopback:
        keeper = asyncio.create_task(_keep(BrokerOrders(password, loopback.fileno())))
        try:
            yield BrokerAccess("127.0.0.1", loopback.getsockname()[1], "walkernet", password)
        finally:
            keeper.cancel()
            await asyncio.wait([keeper])
