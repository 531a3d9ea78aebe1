"""Starts the gateway. The coordinator runs it on first use, and stops it by closing its stdin."""

import asyncio
import gc
import logging
import os
import shutil
import signal
import sys
from contextlib import AsyncExitStack, closing
from pathlib import Path
from typing import Any

import msgspec
import uvloop

from agent.errors import WalkernetError
from agent.runtime.heap import keep_freed_memory
from groundctl.fleet.client.fleet_backend import FleetBackend
from groundctl.fleet.client.session import Session
from groundctl.fleet.common import subprocesses
from groundctl.fleet.common.gateway_settings import GatewaySettings
from groundctl.fleet.common.tasks import start_task
from groundctl.terminals.gateway.carrier import Carrier
from groundctl.terminals.gateway.directory import Directory
from groundctl.terminals.gateway.host_links import HostLinks
from groundctl.terminals.gateway.sample import SampleJudge
from groundctl.terminals.gateway.server import Server
from groundctl.terminals.messages import MAX_LINE_BYTES

CHECK_HOSTS_EVERY_S = 1.0

log = logging.getLogger("walkernet")


async def _keep_following(hosts: HostLinks) -> None:
    while True:
        await asyncio.sleep(CHECK_HOSTS_EVERY_S)
        await hosts.follow_hosts()


async def _serve() -> None:
    loop, ended = asyncio.get_running_loop(), asyncio.Event()

    def crash(why: str) -> None:
        log.error("the gateway has crashed: %s", why)
        ended.set()

    def on_exception(_: object, context: dict[str, Any]) -> None:
        loop.default_exception_handler(context)
        crash(repr(context.get("exception") or context["message"]))

    async def watch_parent() -> None:
        await parent_pipe.read()
        ended.set()

    loop.set_exception_handler(on_exception)
    loop.add_signal_handler(signal.SIGTERM, ended.set)
    parent_pipe = await subprocesses.open_parent_pipe()
    settings = msgspec.json.decode(await parent_pipe.readline(), type=GatewaySettings)
    async with AsyncExitStack() as parts:
        parts.callback(start_task(watch_parent(), crash).cancel)
        folder = Path(os.fsdecode(settings.folder))
        parts.callback(shutil.rmtree, folder, ignore_errors=True)
        session = await parts.enter_async_context(Session(settings.record))
        backend = FleetBackend(session)
        hosts = parts.enter_context(closing(HostLinks(session, settings.keys)))
        sample = SampleJudge(backend, parts.enter_context(backend.watching_faults()))
        carrier = Carrier(backend, hosts, sample, parts.enter_context(backend.watching_faults()))
        await hosts.follow_hosts()
        parts.callback(start_task(_keep_following(hosts), crash).cancel)
        directory = Directory(backend, carrier, folder, crash)
        parts.push_async_callback(directory.close)
        path, serve = folder / "gateway", Server(backend, carrier, directory).serve
        parts.callback((await asyncio.start_unix_server(serve, path, limit=MAX_LINE_BYTES)).close)
        gc.freeze()  # a collection of all the libraries' objects would hold packets up
        os.write(1, bytes(path) + b"\n")
        await ended.wait()


def main() -> None:
    for number in signal.SIGINT, signal.SIGHUP:
        signal.signal(number, signal.SIG_IGN)  # the coordinator gets these too, and stops us
    keep_freed_memory()
    try:
        uvloop.run(_serve())
    except (WalkernetError, OSError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
