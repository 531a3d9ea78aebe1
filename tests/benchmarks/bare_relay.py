"""The baseline of every benchmark: the plainest thing with Walkernet's shape.

One forked process a satellite, a blocking PULL socket and four PUSH sockets on loopback TCP, one
small msgpack packet a message, two numbers counted down. No asyncio, geometry, trace or check.
Run as a script, it prints its figures as JSON.
"""

import ctypes
import gc
import json
import os
import random
import resource
import signal
import statistics
import sys
import time

import msgpack
import psutil
import zmq

FIRST_PORT = 12000  # below the ephemeral range
IN_FLIGHT = 50_000
LOADED_SECONDS = 10
IDLE_PACKETS = 100
PR_SET_PDEATHSIG = 1


def address(index):
    return f"tcp://127.0.0.1:{FIRST_PORT + index}"


def open_socket(context, kind):
    socket = context.socket(kind)
    socket.sndhwm = socket.rcvhwm = socket.linger = 0
    socket.backlog = 4096
    socket.rcvtimeo = -1 if kind == zmq.PUSH else 120_000
    return socket


def relay(index, planes, slots):
    context = zmq.Context()
    inbox = open_socket(context, zmq.PULL)
    inbox.bind(address(index))
    plane, slot = divmod(index, slots)
    steps = [(1, 0), (-1, 0), (0, 1), (0, -1)]
    peers = [(plane + a) % planes * slots + (slot + b) % slots for a, b in steps]
    right, left, ahead, behind, driver = links = [open_socket(context, zmq.PUSH) for _ in range(5)]
    for link, peer in zip(links, [*peers, planes * slots], strict=True):
        link.connect(address(peer))
    for link in links[:4]:
        link.send(msgpack.packb([-1, 0, 0]))
    while True:
        number, across, along = msgpack.unpackb(inbox.recv())
        if across:
            link, across = (right, across - 1) if across > 0 else (left, across + 1)
        elif along:
            link, along = (ahead, along - 1) if along > 0 else (behind, along + 1)
        else:
            link = driver
        link.send(msgpack.packb([number, across, along]))


class Driver:
    def __init__(self, planes, slots):
        self.planes, self.slots = planes, slots
        self.random = random.Random(1)
        context = zmq.Context()
        context.max_sockets = planes * slots + 16
        self.inbox = open_socket(context, zmq.PULL)
        self.inbox.bind(address(planes * slots))
        self.entries = [open_socket(context, zmq.PUSH) for _ in range(planes * slots)]
        for index, entry in enumerate(self.entries):
            entry.connect(address(index))

    def await_hellos(self):
        for _ in range(4 * len(self.entries)):
            self.inbox.recv()

    def inject(self):
        across = self.random.randrange(self.planes) - self.planes // 2
        along = self.random.randrange(self.slots) - self.slots // 2
        self.random.choice(self.entries).send(msgpack.packb([0, across, along]))
        return abs(across) + abs(along)

    def idle_hop_us(self):
        samples = []
        for _ in range(IDLE_PACKETS):
            began = time.perf_counter()
            hops = self.inject()
            self.inbox.recv()
            # Entering and leaving are two more process-to-process steps.
            samples.append((time.perf_counter() - began) / (hops + 2) * 1e6)
            time.sleep(0.05)
        return statistics.median(samples)

    def hops_per_second(self):
        began = time.perf_counter()
        hops = sum(self.inject() for _ in range(IN_FLIGHT))
        while time.perf_counter() - began < LOADED_SECONDS:
            self.inbox.recv()
            hops += self.inject()
        for _ in range(IN_FLIGHT):
            self.inbox.recv()
        return hops / (time.perf_counter() - began)


def measure(planes, slots, loaded):
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    prctl = ctypes.CDLL(None).prctl
    children = []
    began = time.perf_counter()
    gc.freeze()
    try:
        for index in range(planes * slots):
            pid = os.fork()
            if pid == 0:
                try:
                    prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
                    relay(index, planes, slots)
                finally:
                    os._exit(1)
            children.append(pid)
        driver = Driver(planes, slots)
        driver.await_hellos()
        start_s = time.perf_counter() - began
        pss = statistics.mean(psutil.Process(pid).memory_full_info().pss for pid in children[::8])
        return {
            "start_s": start_s,
            "pss_mib": pss / 2**20,
            "idle_hop_us": driver.idle_hop_us(),
            "hops_per_second": driver.hops_per_second() if loaded else None,
        }
    finally:
        for pid in children:
            os.kill(pid, signal.SIGKILL)
        for pid in children:
            os.waitpid(pid, 0)


if __name__ == "__main__":
    print(json.dumps(measure(int(sys.argv[1]), int(sys.argv[2]), "loaded" in sys.argv)))
