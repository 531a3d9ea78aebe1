"""A series of pings, sent on schedule whether or not the last has come back."""

import asyncio
from collections import deque
from collections.abc import AsyncGenerator, Awaitable, Callable
from time import monotonic

from groundctl.api.network import Echo
from groundctl.model.inputs import within

MAX_COUNT = 1_000_000
MAX_OUTSTANDING = 1000


async def series(
    ping: Callable[[int], Awaitable[Echo]], count: int, interval_s: float
) -> AsyncGenerator[Echo, None]:
    """Yield the echoes in the order sent. With no interval, each waits for the one before."""
    within("count", count, 1, MAX_COUNT)
    within("interval (seconds)", interval_s, 0, 86_400)
    most = MAX_OUTSTANDING if interval_s else 1
    outstanding: deque[asyncio.Future[Echo]] = deque()
    sent, began = 0, monotonic()
    try:
        while sent < count or outstanding:
            may_send = sent < count and len(outstanding) < most
            wait_s = began + sent * interval_s - monotonic() if may_send else None
            if outstanding and outstanding[0].done():
                yield outstanding.popleft().result()
            elif wait_s is not None and wait_s <= 0:
                outstanding.append(asyncio.ensure_future(ping(sent)))
                sent += 1
            elif outstanding:
                await asyncio.wait([outstanding[0]], timeout=wait_s)
            else:
                await asyncio.sleep(wait_s or 0)
    finally:
        for future in outstanding:
            future.cancel()
        await asyncio.gather(*outstanding, return_exceptions=True)
