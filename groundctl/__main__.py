"""`python -m groundctl`, for when the `groundctl` command is not on the PATH."""

import os
import sys
from pathlib import Path

if __name__ == "__main__":
    # -m puts the working folder first, where a user's own agent.py would hide our package.
    if sys.path[0] == os.getcwd() and Path(__file__).parents[1] != Path.cwd():
        del sys.path[0]
    from groundctl.cli import main

    main()
