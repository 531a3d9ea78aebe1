"""Links between hosts: TCP with CURVE, open only to holders of the run's key."""

import hmac

import zmq
from zmq.utils import z85

from agent.runtime.settings import LinkKeys
from agent.runtime.sockets import (
    POLLIN,
    Context,
    Loop,
    PlainContext,
    Socket,
    WatchedSocket,
    is_ready,
    open_socket,
    receive_parts,
    send_parts,
)

_ZAP_ADDRESS = "inproc://zeromq.zap.01"

_TCP_OPTIONS = (
    # TCP's own retries back off for minutes, which would keep a healed partition open.
    (zmq.TCP_MAXRT, 20_000),
    (zmq.CONNECT_TIMEOUT, 2_000),
    (zmq.TCP_KEEPALIVE, 1),
)


def new_keys() -> LinkKeys:
    public, secret = zmq.curve_keypair()
    return LinkKeys(public.decode(), secret.decode())


def is_tcp(address: str) -> bool:
    return address.startswith("tcp://")


def prepare_tcp(socket: Socket, address: str, keys: LinkKeys | None, *, listening: bool) -> None:
    """Options apply to the binds and connects that follow, so earlier ipc:// ones stay plain."""
    for option, value in (*_TCP_OPTIONS, (zmq.IPV6, "[" in address)):
        socket.set(option, value)
    if not keys:
        return
    if listening:
        socket.set(zmq.CURVE_SERVER, 1)
    else:
        socket.set(zmq.CURVE_SERVERKEY, keys.public.encode())
    socket.set(zmq.CURVE_PUBLICKEY, keys.public.encode())
    socket.set(zmq.CURVE_SECRETKEY, keys.secret.encode())


class CurveAuthenticator(WatchedSocket):
    """The ZAP handler (ZeroMQ RFC 27). Without one, whoever knows the public key gets in."""

    def __init__(self, loop: Loop, context: Context | PlainContext, keys: LinkKeys) -> None:
        socket = open_socket(context, zmq.REP)
        socket.bind(_ZAP_ADDRESS)
        super().__init__(loop, socket)
        self._admitted = z85.decode(keys.public)

    def on_edge(self) -> None:
        while is_ready(self.socket, POLLIN):
            version, request, _, _, _, mechanism, *credentials = receive_parts(self.socket)
            known = hmac.compare_digest(b"".join(credentials), self._admitted)
            status = b"200" if mechanism == b"CURVE" and known else b"400"
            send_parts(self.socket, version, request, status, b"", b"", b"")
