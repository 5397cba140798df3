"""The `ddmpc` command: its arguments, and its exit codes. It imports nothing heavy."""

import argparse
import os
import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path

from ddmpc_bench import stages
from ddmpc_link import __version__
from ddmpc_link.errors import InputError
from ddmpc_link.process import collect_rarely, use_one_thread

__all__ = ["build_parser", "main"]

_Parser = argparse.ArgumentParser
_EXIT_CODES = "exit codes: 0 done; 1 not held, data unfit or replay differs; 2 bad input"


def _count(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) <= 10**7:
        raise argparse.ArgumentTypeError(f"needs a whole number from 1 to 10000000, not '{text}'")
    return int(text)


def _port(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) < 2**16:
        raise argparse.ArgumentTypeError(f"needs a whole number from 1 to 65535, not '{text}'")
    return int(text)


def _output(parser: _Parser) -> None:
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: a new folder in results/")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier result there")


def _overrides(parser: _Parser) -> None:
    parser.add_argument(
        "--set", action="extend", nargs="+", default=[], metavar="KEY=VALUE", dest="overrides",
        help="replace a key or a section with a YAML value, such as controller.horizon=12",
    )  # fmt: skip


def _scenario(parser: _Parser) -> None:
    parser.add_argument(
        "scenario", nargs="?", metavar="SCENARIO",
        help="a YAML, MJCF or FMU file, FILE.py:CLASS, or a shipped name; default: batch_reactor",
    )  # fmt: skip
    _overrides(parser)


def _report(parser: _Parser) -> None:
    _output(parser)
    parser.add_argument("--figures", choices=("png", "pdf"), help="also save each figure as a file")


def _bag(parser: _Parser) -> None:
    parser.add_argument("bag", type=Path, metavar="BAG", help="a bag's folder or file")
    parser.add_argument(
        "--run", type=_count, metavar="N", help="which run in it; default: the longest"
    )
    parser.add_argument(
        "--topic", action="append", default=[], metavar="ROLE=NAME",
        help="the recorded topic of measured, received or command, if it is not recognised",
    )  # fmt: skip


def _nodes(parser: _Parser) -> None:
    parser.add_argument(
        "--namespace", help="default: the root, or /run_2 and so on if that is in use"
    )
    parser.add_argument(
        "--network", action="store_true",
        help="let the nodes of a simulated plant find other hosts, as the environment allows",
    )  # fmt: skip
    parser.add_argument("--use-sim-time", action="store_true", help="follow the topic /clock")
    parser.add_argument(
        "--keystore", type=Path, metavar="DIR", help="enforce SROS 2, with an enclave for each node"
    )


def _workers(parser: _Parser) -> None:
    parser.add_argument(
        "--seeds", type=_count, default=20, metavar="N", help="seeds per point (20)"
    )
    _cores(parser)
    _output(parser)


def _cores(parser: _Parser) -> None:
    parser.add_argument("--workers", type=_count, metavar="N", help="default: all cores")


def _attack(parser: _Parser) -> None:
    parser.add_argument(
        "--runs", type=_count, default=2000, metavar="N",
        help="schedules to try, besides worst_case and 200 random ones (2000)",
    )  # fmt: skip


def _export(parser: _Parser) -> None:
    add = parser.add_argument
    add("--name", default="ddmpc", help="the prefix of its files and its names in C (ddmpc)")
    add("--float", action="store_true", help="single precision; implies --small")
    add("--small", action="store_true", help="remember less of the past, to fit a board's memory")
    add(
        "--reference-steps", type=lambda text: 0 if text == "0" else _count(text), metavar="N",
        help="how far ahead a reference can be set while it runs; default: 1024, or none if small",
    )  # fmt: skip


def _jam(parser: _Parser) -> None:
    add = parser.add_argument
    add("topics", nargs="+", metavar="TOPIC", help="of any type; all share one schedule")
    add(
        "--to", action="extend", nargs="+", default=[], metavar="TOPIC",
        help="where each is relayed to; default: its name with _jammed",
    )  # fmt: skip
    _overrides(parser)
    add("--scenario", dest="source", metavar="FILE", help="take period, seed and attack from it")
    add("--namespace", default="/", help="of the node, and of relative topics; default: the root")
    add("--use-sim-time", action="store_true", help="follow the topic /clock")


def _run(parser: _Parser) -> None:
    parser.add_argument(
        "--lockstep", action="store_true", help="wait for packets, not for the clock"
    )
    parser.add_argument(
        "--no-channel", action="store_true", help="connect plant and controller directly"
    )
    parser.add_argument("--watch", action="store_true", help="serve a page that shows it live")


def _page(parser: _Parser) -> None:
    add = parser.add_argument
    add("--host", default="127.0.0.1", help="the address at which the page is served (127.0.0.1)")
    add("--port", type=_port, metavar="N", help="default: 7070, or else a free one")


def _watch(parser: _Parser) -> None:
    parser.add_argument("--namespace", help="of the loop; default: the first that is found")


def _check(parser: _Parser) -> None:
    add = parser.add_argument
    add(
        "files",
        nargs="+",
        type=Path,
        metavar="FILE",
        help="CSV, TSV, text, .npz, .mat, .xlsx, or a bag of ROS 1 or 2",
    )
    add(
        "--inputs",
        metavar="A,B",
        help="input columns, by name or number from 1; in a bag, TOPIC:FIELD",
    )
    add("--outputs", metavar="C,D", help="output columns")
    add("--disturbances", metavar="E", help="columns that drive the plant but are not commanded")
    add(
        "--angles",
        metavar="C",
        help="outputs in radians to unwrap, such as a heading; a quaternion's always are",
    )
    add(
        "--wraps",
        action="append",
        metavar="NAME=PERIOD",
        help="an output that wraps and whose turns count, such as wheel=2pi or count=65536; "
        "default: found",
    )
    add(
        "--no-reading",
        action="append",
        metavar="NAME=VALUE",
        help="the value that an output has when its sensor has none; default: found",
    )
    add("--time", metavar="COLUMN", help="the time column, or none; default: found")
    add("--time-unit", metavar="UNIT", help="ns, us, ms, s, min, h or d; default: by name or size")
    add("--period", type=float, metavar="SECONDS", help="resample to it; default: the log's own")
    add(
        "--command-timeout",
        type=float,
        metavar="SECONDS",
        help="of silence, after which the robot stopped by itself; default: it kept the command",
    )
    add("--definitions", metavar="DIR", help="a folder of .msg files, for a bag that carries none")
    add("--outliers", choices=("drop", "keep"), help="markers and lone spikes; default: drop")
    add("--decimal", choices=("point", "comma"), help="where the file leaves it open")
    add("--encoding", help="such as cp1251; default: detected")
    add("--sheet", help="of an .xlsx file")
    add(
        "--model",
        choices=("auto", "linear", "nonlinear"),
        default="auto",
        help="default: auto, which takes a nonlinear model where that predicts clearly better",
    )
    add(
        "--reference",
        type=Path,
        metavar="FILE",
        help="a table of outputs to follow, to say whether the log covers it",
    )
    for name in ("lag", "order", "horizon"):
        add(f"--{name}", type=_count, metavar="N", help="default: suggested from the data")
    add("--dead-time", metavar="N,N", help="in steps, one or one per input; default: found")
    add("--json", action="store_true", help="print the findings as JSON")
    add(
        "--plot",
        type=Path,
        metavar="FILE",
        help="save the log and its predictions as .png, .pdf or .svg",
    )
    add("--scenario", type=Path, metavar="FILE", help="write a scenario to start from")
    add("--out", type=Path, metavar="DIR", help="write both there; from a bag, rig.yaml too")
    add("--overwrite", action="store_true", help="replace those files if they exist")


def _collect(parser: _Parser) -> None:
    add = parser.add_argument
    add("--signal", choices=("uniform", "prbs", "multisine"), help="short for --set data.signal=")
    add("--samples", type=_count, metavar="N", help="short for --set data.samples=")
    add("--records", type=_count, metavar="N", help="short for --set data.records=")
    add(
        "--ros",
        action="store_true",
        help="drive a simulated plant over the topics; a rig always is",
    )
    add("--attach", action="store_true", help="drive a plant node that is running already")


def _sweep(parser: _Parser) -> None:
    parser.add_argument(
        "--grid", action="append", default=[], metavar="KEY=A,B,...",
        help="a scenario key, `noise`, `outage` (steps) or `delay` (seconds), with its values; "
        "default: noise and outage",
    )  # fmt: skip


def _replay(parser: _Parser) -> None:
    add = parser.add_argument
    add("--closed-loop", action="store_true", help="run a stand-in that meets what the plant met")
    add("--from", dest="start", type=float, metavar="SECONDS", help="where the stand-in takes over")
    add("--to", dest="stop", type=float, metavar="SECONDS", help="default: up to 2,000 steps later")


def _analyze(parser: _Parser) -> None:
    parser.add_argument("--at", type=float, metavar="SECONDS", help="say why the error was so then")
    parser.add_argument("--compare", type=Path, metavar="BAG", help="set a second run beside it")
    parser.add_argument("--compare-run", type=_count, metavar="N", help="which run is the second")


_COMMANDS: dict[str, tuple[str, tuple[Callable[[_Parser], None], ...]]] = {
    "run": ("run the nodes over DDS, and record", (_scenario, _run, _page, _nodes, _report)),
    "watch": ("serve a page that shows a running loop", (_watch, _page)),
    "simulate": ("run the same loop in one process, without ROS", (_scenario, _report)),
    "check": ("say whether logged data is fit for a controller", (_check,)),
    "collect": ("record an experiment", (_scenario, _collect, _nodes, _output)),
    "analyze": ("report on a recording", (_bag, _analyze, _report)),
    "replay": (
        "run the controller again on a recording's packets",
        (_bag, _overrides, _replay, _report),
    ),
    "sweep": ("simulate a grid of settings over many seeds", (_scenario, _sweep, _workers)),
    "attack": (
        "search for the worst attack within the budget",
        (_scenario, _attack, _cores, _report),
    ),
    "export": ("write the controller as C", (_scenario, _export, _output)),
    "jam": ("relay any topics through an attack", (_jam,)),
    "paper": ("redraw the paper's four figures", (_workers,)),
}


def build_parser() -> _Parser:
    """Return the parser of all commands."""
    parser = _Parser(
        prog="ddmpc",
        description="Data-driven predictive control under denial-of-service attacks.",
        epilog=_EXIT_CODES,
    )
    parser.add_argument("--version", action="version", version=f"ddmpc_ros {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (summary, groups) in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, epilog=_EXIT_CODES)
        for add_arguments in groups:
            add_arguments(command)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code."""
    options = build_parser().parse_args(arguments)
    if hasattr(options, "scenario") and hasattr(options, "overrides") and not options.scenario:
        # --set takes several values, and so also a scenario that is named after them.
        named_last = len(options.overrides) > 1 and "=" not in options.overrides[-1]
        options.scenario = options.overrides.pop() if named_last else "batch_reactor"
    use_one_thread()
    collect_rarely()
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="replace", line_buffering=True)
    try:
        with stages.shown():
            return int(import_module(f"ddmpc_bench.commands.{options.command}").main(options))
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        print(
            f"error: {where}{error.strerror}. Check the path, its permissions and the free space.",
            file=sys.stderr,
        )
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    return 2
