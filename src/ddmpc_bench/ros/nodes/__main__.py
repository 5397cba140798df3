"""`python -m ddmpc_bench.ros.nodes NAME`: how `ddmpc run` starts a node, whatever PATH holds."""

import sys

from ddmpc_bench.ros.nodes import main

sys.exit(main(sys.argv.pop(1)))
