"""Runs the benchmarks and prints their tables. Start it with `make bench`."""

import argparse
import os
import platform
from importlib import import_module
from pathlib import Path

from ddmpc_link.process import use_one_thread

_PARTS = {
    "steps": "steps",
    "c_steps": "c_steps",
    "c_board": "c_board",
    "c_cases": "campaign.exported",
    "peers": "solves",
    "scaling": "solves",
    "latency": "over_dds",
    "watch": "over_dds",
    "rate": "over_dds",
    "jam": "jamming",
    "attacks": "attacks",
    "large": "large_files",
    "waits": "waiting",
    "accuracy": "accuracy",
    "far": "mechanisms",
    "spikes": "mechanisms",
    "sensors": "sensors",
    "events": "events",
    "trajectories": "tracking",
    "limits": "tracking",
    "troubles": "troubles",
    "bounds": "mechanisms",
    "learning": "learning",
    "nonlinear": "learning",
    "quiet": "learning",
    "robots": "robots",
    "campaign": "campaign.tally",
    "incidents": "campaign.incidents",
    "what_ifs": "campaign.incidents",
    "switches": "campaign.switches",
    "forecasts": "trust",
    "verdicts": "trust",
    "checks": "faulty_logs",
    "delays": "slow_link",
    "jitter": "slow_link",
    "network": "real_network",
    "soak": "soak",
}
_WITH_PEERS = {"steps", "peers", "nonlinear", "robots"}


def main() -> None:
    """Run the parts that are named, or all."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(_PARTS))
    parser.add_argument("--peers", type=Path, help="the Python that has the peers installed")
    parser.add_argument("--need-peers", action="store_true", help="only succeed if a part does")
    options = parser.parse_args()
    needs_peers = _WITH_PEERS & set(options.parts or _PARTS)
    if options.need_peers:
        parser.exit(not needs_peers)
    if unknown := set(options.parts) - set(_PARTS):
        parser.error(f"no part is called {unknown.pop()}. Choose from: {', '.join(_PARTS)}")
    if needs_peers and not options.peers:
        parser.error("a part needs --peers. `make bench` installs them.")
    use_one_thread()
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    os.environ.setdefault("ROS_DOMAIN_ID", "83")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    for part in options.parts or _PARTS:
        run = getattr(import_module(_PARTS[part]), part)
        run(*[options.peers] * (part in _WITH_PEERS))


if __name__ == "__main__":
    main()
