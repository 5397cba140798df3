"""What a release offers to programs. Run it in a release's checkout to write its list."""

import ast
import dataclasses
import inspect
import json
import sys
from importlib import import_module
from pathlib import Path


def parameters(function):
    """Return the parameters: `name`, `name=` with a default, `*name` by keyword."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        "*" * (p.kind is p.KEYWORD_ONLY) + p.name + "=" * (p.default is not p.empty)
        for p in found
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]


def offered(module):
    """Yield the dotted name and the parameters of each public function, class and method."""
    defined = [getattr(node, "name", "_") for node in ast.parse(inspect.getsource(module)).body]
    for name in sorted({*getattr(module, "__all__", ()), *(n for n in defined if n[0] != "_")}):
        value = getattr(module, name)
        ours = inspect.isfunction(value) or dataclasses.is_dataclass(value)
        ours = ours or (inspect.isclass(value) and {"__init__", "_fields"} & set(vars(value)))
        yield name, parameters(value) if ours else None
        if inspect.isclass(value) and value.__module__ == module.__name__:
            for key, member in vars(value).items():
                if key[0] != "_" and not hasattr(tuple, key):
                    yield (
                        f"{name}.{key}",
                        parameters(member) if inspect.isfunction(member) else None,
                    )


def flags(parser):
    """Return each command's options."""
    (commands,) = (action.choices for action in parser._actions if action.dest == "command")
    return {name: sorted(command._option_string_actions) for name, command in commands.items()}


if __name__ == "__main__":
    source = Path(sys.argv[1])
    paths = (path.relative_to(source).with_suffix("") for path in sorted(source.rglob("*.py")))
    names = [".".join(path.parts).removesuffix(".__init__") for path in paths]
    found = {n: dict(offered(import_module(n))) for n in names if not n.endswith("__main__")}
    found["flags"] = flags(import_module("ddmpc_bench.commands.cli").build_parser())
    print("{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in found.items()) + "\n}")
