"""Marks a namespace as in use on this host, for as long as a process lives."""

import hashlib
import os
import socket

__all__ = ["claim", "domain_id"]


def domain_id() -> int:
    """Return the DDS domain that the environment sets."""
    return int(os.environ.get("ROS_DOMAIN_ID", "").strip() or 0)


def claim(namespace: str, holder: str) -> socket.socket | None:
    """Take the mark of `holder` in this DDS domain; None if another process has it.

    The mark is the name of an abstract Unix socket that nobody connects to. Unlike a lock
    file it needs no shared folder, and like DDS traffic it stays in its network namespace.
    """
    name = f"{domain_id()}/{namespace.strip('/')}/{holder}"
    mark = socket.socket(socket.AF_UNIX)
    try:
        mark.bind(b"\0ddmpc-" + hashlib.sha256(name.encode()).hexdigest().encode())
    except OSError:
        mark.close()
        return None
    return mark
