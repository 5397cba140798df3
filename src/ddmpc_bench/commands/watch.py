"""`ddmpc watch`."""

import time
from argparse import Namespace

from ddmpc_bench.ros.processes import check_namespace, prepare_ros
from ddmpc_bench.ros.watching import watching
from ddmpc_link.process import StopRequest


def main(options: Namespace) -> int:
    """Serve the page until told to stop."""
    namespace = "" if options.namespace is None else check_namespace(options.namespace)
    prepare_ros()
    stop = StopRequest()
    with watching(namespace, options.host, options.port) as child:
        while not stop and child.poll() is None:
            time.sleep(0.1)
    return 0 if stop else max(child.returncode, 1)
