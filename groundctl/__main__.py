"""The `groundctl` command, and `python -m groundctl` for when that is not on the PATH."""

import os
import sys


def main() -> None:
    try:
        from groundctl.cli import main as run_verb
    except KeyboardInterrupt:  # loading takes long enough for a Ctrl-C
        if "--json" in sys.argv:
            print('{"error": "interrupted"}')
        sys.exit(130)
    run_verb()


if __name__ == "__main__":
    # -m puts the working folder first, where a user's own agent.py would hide our package.
    if sys.path[0] == os.getcwd() != os.path.dirname(os.path.dirname(__file__)):
        del sys.path[0]
    main()
