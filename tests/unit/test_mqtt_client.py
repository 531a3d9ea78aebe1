"""A broker that goes away at an awkward moment leaves no traceback."""

import asyncio
import gc
import socket

import aiomqtt
import pytest

from groundctl.fleet.mqtt_client import Client


async def closes_before_a_write(client):
    with socket.socket() as sock:
        client._on_socket_register_write(None, None, sock)


async def hangs_up(client):
    client._connected.set_result(None)
    client._on_disconnect(None, None, None, 128)


async def hangs_up_after_we_gave_up(client):
    client._connected.cancel()
    asyncio.get_running_loop().call_soon(client._on_disconnect, None, None, None, 128)


@pytest.mark.parametrize("mishap", [closes_before_a_write, hangs_up, hangs_up_after_we_gave_up])
async def test_ours_is_quiet_where_the_original_is_not(mishap):
    async def complaints(kind):
        heard = []
        asyncio.get_running_loop().set_exception_handler(lambda _, it: heard.append(it["message"]))
        await mishap(kind("127.0.0.1"))
        await asyncio.sleep(0)
        gc.collect()
        return heard

    assert await complaints(Client) == []
    assert await complaints(aiomqtt.Client)
