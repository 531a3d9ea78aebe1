"""The `groundctl` command: parse, call the API, print."""

import os
import sys
from typing import NoReturn

import click

from agent.errors import WalkernetError, unknown
from groundctl.cli import faults, fleet, map, packets, study, verdicts
from groundctl.cli.output import print_json, printable

EXAMPLES = """\b
Examples:
  groundctl run starlink              start, verify 10,000 packets, stop
  groundctl up 60:50/5/2              leave a small shell running
  groundctl traceroute 0,8 2,6
  groundctl verify --all-pairs
  groundctl map                       watch it in a browser
  groundctl down
  groundctl study starlink --out DIR  repeat the paper's evaluation, offline

Exit status: 0 it holds, 1 the verdict is no, 2 it could not run.
"""


class Verbs(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        if cmd_name not in self.commands:
            raise unknown("verb", cmd_name, self.commands)
        return self.commands[cmd_name]


@click.group(
    cls=Verbs,
    commands=[
        *fleet.VERBS,
        *packets.VERBS,
        *verdicts.VERBS,
        *faults.VERBS,
        *map.VERBS,
        *study.VERBS,
    ],
    epilog=EXAMPLES,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="walkernet", message="walkernet %(version)s")
def groundctl() -> None:
    """Run a Walker Delta constellation as real processes, and verify its routing."""


def _fail(message: str, status: int = 2) -> NoReturn:
    if "--json" in sys.argv:
        print_json({"error": message.encode(errors="replace").decode()})
    print(f"groundctl: {printable(message)}", file=sys.stderr)
    sys.exit(status)


def main() -> NoReturn:
    if sys.argv[1:2] == ["--json"]:
        _fail("--json goes after the verb, as in `groundctl ps --json`")
    try:
        status = groundctl.main(prog_name="groundctl", standalone_mode=False)
        sys.stdout.flush()
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        status = 2
    except click.ClickException as error:
        _fail(error.format_message())
    except WalkernetError as error:
        _fail(str(error))
    except (click.Abort, KeyboardInterrupt):
        _fail("interrupted", 130)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = 141
    except OSError as error:
        _fail(str(error))
    sys.exit(status or 0)
