"""A ground and three hosts, each in a network namespace of its own, joined by a bridge.

Nothing is changed outside those namespaces, which end with the processes that hold them.
"""

import json
import os
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from tests.support import BIN, cannot_run, need, new_ground, wait_for

GROUND = "198.18.0.1"
HOSTS = {"alpha": "198.18.0.11", "beta": "198.18.0.12", "gamma": "198.18.0.13"}
AHEAD_S = {"alpha": 0, "beta": 60, "gamma": 120}  # each host's monotonic clock

SSHD_CONFIG = """\
HostKey {folder}/key
AuthorizedKeysFile {folder}/key.pub
PidFile none
StrictModes no
UsePAM no
PermitRootLogin prohibit-password
"""
SSH_CONFIG = """\
IdentityFile {folder}/key
IdentitiesOnly yes
IdentityAgent none
UserKnownHostsFile {folder}/known_hosts
HostKeyAlias lab
"""
PARTITION = """\
table inet partition {
  chain in { type filter hook input priority 0; iifname "eth0" drop; }
  chain out { type filter hook output priority 0; oifname "eth0" drop; }
}
"""


def _namespace_of(pid):
    return os.readlink(f"/proc/{pid}/ns/net")


class Lab:
    """`user` is the Ground whose commands run in the ground's namespace."""

    def __init__(self, owner, user):
        self._owner, self._user, self.folder = owner, user, owner.folder
        self._holders = {name: self._new_namespace() for name in ("ground", *HOSTS)}
        self._cable()
        self._start_sshds()
        user.prefix = self.inside("ground")

    def _new_namespace(self):
        holder = self._owner.start(need("unshare"), "--net", "sleep", 900)
        wait_for(lambda: _namespace_of(holder.pid) != _namespace_of(os.getpid()))
        return holder.pid

    def inside(self, name):
        return [need("nsenter"), f"--net=/proc/{self._holders[name]}/ns/net"]

    def run(self, name, program, *arguments, text=None):
        command = [*self.inside(name), need(program), *arguments]
        return subprocess.run(
            command, input=text, check=True, text=True, capture_output=True
        ).stdout

    def _ip(self, name, *lines):
        self.run(name, "ip", "-batch", "-", text="\n".join(("link set lo up", *lines)))

    def _cable(self):
        self._ip("ground", "link add lab up type bridge", f"address add {GROUND}/24 dev lab")
        for name, address in HOSTS.items():
            far_end = f"peer eth0 netns {self._holders[name]}"
            self._ip("ground", f"link add name {name} up master lab type veth {far_end}")
            self._ip(name, "link set eth0 up", f"address add {address}/24 dev eth0")

    def _start_sshds(self):
        folder = self.folder
        keygen = need("ssh-keygen"), "-q", "-t", "ed25519", "-N", "", "-f", folder / "key"
        subprocess.run(keygen, check=True)
        (folder / "known_hosts").write_text(f"lab {(folder / 'key.pub').read_text()}")
        (folder / "sshd_config").write_text(SSHD_CONFIG.format(folder=folder))
        aliases = "".join(f"Host {name}\nHostName {ip}\n" for name, ip in HOSTS.items())
        (folder / "ssh_config").write_text(SSH_CONFIG.format(folder=folder) + aliases)
        Path("/run/sshd").mkdir(0o755, exist_ok=True)
        for name in HOSTS:
            (folder / name).mkdir()
            skewed = need("unshare"), "--time", f"--monotonic={AHEAD_S[name]}", "--fork"
            # The user's TMPDIR marks what a login starts as theirs.
            login = f"SetEnv=TMPDIR={self._user.folder} HOME={folder / name}"
            sshd = need("sshd"), "-D", "-e", "-f", folder / "sshd_config", "-o", login
            self._owner.start(*self.inside(name), *skewed, *sshd, stdout=None, stderr=None)
        for name in HOSTS:
            wait_for(lambda name=name: self.run(name, "ss", "-Hltn", "sport = 22"))

    def inventory(self, names=HOSTS, groundctl=BIN / "groundctl"):
        path = self.folder / "hosts.toml"
        hosts = "".join(f'[[hosts]]\nssh = "{name}"\n' for name in names)
        defaults = f'[defaults]\ngroundctl = "{groundctl}"\nweight = 1\n'
        path.write_text(f'ssh_config = "ssh_config"\n{defaults}{hosts}')
        return path

    def count_link_bytes(self, name):
        """Start counting what leaves this host's interface for the other hosts."""
        others = ", ".join(ip for other, ip in HOSTS.items() if other != name)
        rule = f'oifname "eth0" ip daddr {{ {others} }} counter'
        chain = f"chain out {{ type filter hook output priority 0; {rule}; }}"
        self.run(name, "nft", "-f", "-", text=f"table ip tally {{\n{chain}\n}}\n")

    def link_bytes(self, name):
        listed = json.loads(self.run(name, "nft", "--json", "list", "ruleset"))["nftables"]
        return listed[-1]["rule"]["expr"][-1]["counter"]["bytes"]

    def cut_off(self, name):
        self.run(name, "nft", "-f", "-", text=PARTITION)

    def reconnect(self, name):
        self.run(name, "nft", "delete", "table", "inet", "partition")

    def processes_on(self, name):
        found = []
        for process in self._user.processes():
            with suppress(OSError):
                if _namespace_of(process.pid) == _namespace_of(self._holders[name]):
                    found.append(process)
        return found

    def pull_the_plug(self, name):
        """Nothing gets out to say so, as with a real loss of power."""
        self.cut_off(name)
        for process in self.processes_on(name):
            with suppress(psutil.Error):
                process.kill()

    def close(self):
        """sshd's children clear their environment, so they are known by their namespace."""
        ours = {_namespace_of(pid) for pid in self._holders.values()}
        for process in psutil.process_iter():
            with suppress(OSError, psutil.Error):
                if _namespace_of(process.pid) in ours:
                    process.kill()


@contextmanager
def new_lab(user):
    probe = need("unshare"), "--net", "--time", "--fork", "true"
    if os.geteuid() or subprocess.run(probe).returncode:
        cannot_run("needs root, to make network and time namespaces")
    with new_ground() as owner:
        lab = Lab(owner, user)
        try:
            yield lab
        finally:
            lab.close()
