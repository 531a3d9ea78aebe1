"""How to reach a broker, and what a host needs in order to join a run."""

import ipaddress
import os
import ssl
from urllib.parse import unquote, urlsplit

from msgspec import Struct

from agent.errors import InputError

PASSWORD_VARIABLE = "WALKERNET_BROKER_PASSWORD"
_DEFAULT_PORTS = {"mqtt": 1883, "tcp": 1883, "mqtts": 8883, "ssl": 8883}


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def host_and_port(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


class BrokerAccess(Struct, frozen=True):
    host: str
    port: int
    username: str | None = None
    password: str | None = None
    tls: bool = False
    certificate: str | None = None  # PEM; trusted in place of the system's authorities
    pinned: bool = False  # the certificate was made for this run, and names no host

    def __repr__(self) -> str:
        """Without the password, wherever it is printed."""
        return f"{'mqtts' if self.tls else 'mqtt'}://{host_and_port(self.host, self.port)}"

    def tls_context(self) -> ssl.SSLContext | None:
        if not self.tls:
            return None
        context = ssl.create_default_context(cadata=self.certificate)
        context.check_hostname = not self.pinned
        return context


def parse_broker(url: str, certificate: str | None = None) -> BrokerAccess:
    """Read `mqtt[s]://[user[:password]@]host[:port]`. Errors never repeat it: it may be secret."""
    try:
        parts = urlsplit(url if "://" in url else f"mqtt://{url}")
        host, port = parts.hostname, parts.port or _DEFAULT_PORTS[parts.scheme]
    except (ValueError, KeyError):
        host = None
    if not host or parts.path.strip("/") or parts.query or parts.fragment:
        raise InputError("the broker's URL must be mqtt[s]://[user[:password]@]host[:port]")
    tls = _DEFAULT_PORTS[parts.scheme] == 8883
    if not (tls or is_loopback(host)):
        raise InputError(f"the broker at {host} is off loopback, so it must take TLS: use mqtts://")
    username = unquote(parts.username) if parts.username else None
    password = unquote(parts.password) if parts.password else os.environ.get(PASSWORD_VARIABLE)
    access = BrokerAccess(host, port, username, password, tls, certificate)
    try:
        access.tls_context()
    except (ssl.SSLError, ValueError, TypeError):
        raise InputError("the broker's CA file holds no PEM certificate") from None
    return access


class Ticket(Struct, frozen=True):
    """All that a host needs in order to join, secrets included."""

    run: int
    broker: BrokerAccess
    ground_timeout_s: float
