"""`python -m ddmpc_bench` is `ddmpc`."""

import sys

from ddmpc_bench.commands.cli import main

if __name__ == "__main__":
    sys.exit(main())
