"""`python -m ddmpc_bench.nodes NAME`: how `ddmpc run` starts a node, whatever PATH holds."""

import sys

from ddmpc_bench.nodes import main

sys.exit(main(sys.argv.pop(1)))
