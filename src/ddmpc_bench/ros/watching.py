"""Starts the process that serves the live page."""

import errno
import ipaddress
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec

from ddmpc_link.errors import InputError
from ddmpc_link.process import end_with_parent

__all__ = ["watching"]

_PORT = 7070
"""The same from run to run, so that an open page goes on by itself."""


def _listen(host: str, port: int | None) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    with suppress(OSError, OverflowError, TypeError):
        return socket.create_server((host, port or _PORT), family=family)
    try:
        return socket.create_server((host, port or 0), family=family)
    except (OSError, OverflowError, TypeError) as error:
        if getattr(error, "errno", None) == errno.EADDRINUSE:
            raise InputError(f"the port {port} is in use. Give another, or no --port.") from None
        raise InputError(
            f"the page cannot be served at {host}, port {port or _PORT}. Give an address of this "
            "machine as --host, and a --port over 1023."
        ) from None


@contextmanager
def watching(namespace: str, host: str, port: int | None) -> Iterator[subprocess.Popen[bytes]]:
    """Serve the page within this block, and print its address. With no namespace, any will do."""
    if not find_spec("bokeh"):
        raise InputError("the page needs Bokeh. Run `pip install bokeh`.")
    with _listen(host, port) as listener:
        address, port = listener.getsockname()[:2]
        arguments = [str(listener.fileno()), host, namespace]
        child = subprocess.Popen(  # noqa: S603
            [sys.executable, "-m", "ddmpc_bench.ros.nodes.watcher", *arguments],
            stdin=subprocess.DEVNULL,
            pass_fds=[listener.fileno()],
            start_new_session=True,
            preexec_fn=end_with_parent,  # noqa: PLW1509
        )
    found = ipaddress.ip_address(address)
    shown = socket.gethostname() if found.is_unspecified else f"[{host}]" if ":" in host else host
    print(f"watch it at http://{shown}:{port}/")
    if not found.is_loopback:
        print("warning: anyone who can reach that address can read the page.", file=sys.stderr)
    try:
        yield child
    finally:
        child.terminate()
        with suppress(subprocess.TimeoutExpired):
            child.wait(5)
        child.kill()
        child.wait()
