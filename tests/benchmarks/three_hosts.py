"""Starlink over three supervisors, whose links to each other are TCP with CURVE."""

import tempfile

from tests.support import new_ground, running

TRAFFIC = "verify", "--packets", 100_000


def against_one_host(board):
    with running("starlink") as ground:
        alone = board.note_verdict("one host", ground.json(*TRAFFIC, status=None))
    with new_ground() as ground, tempfile.TemporaryDirectory() as folder:
        join = f"{folder}/join.json"
        for _ in range(3):
            ground.spawn("host", "--join", join, "--weight", 1)
        ground.run("up", "starlink", "--expect-hosts=3", "--join-file", join, "--listen=127.0.0.1")
        spread = board.note_verdict("three hosts", ground.json(*TRAFFIC, status=None))
        ground.run("down")
        ground.assert_nothing_left()
    board.note("three hosts, 100,000 packets: hops a second", spread, alone, at_least=0.7)
