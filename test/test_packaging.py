import ast
import re
import shlex
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from xml.etree import ElementTree

import pytest

from support import ROOT
from support.ros import DDMPC, NODE, without_progress

DISTRIBUTIONS = {"yaml": "pyyaml", "backports": "backports.zstd"}  # where the names differ
WITH_RCLPY = {"rcl_interfaces", "lifecycle_msgs", "rosgraph_msgs"}  # its wheel depends on these
WRAPPED = {"gymnasium"}  # an example shows how to use it, and the product never needs it
NOT_ON_PYPI = {"launch", "launch_ros"}
KEYS = {entry.text for entry in ElementTree.parse(ROOT / "package.xml").iter("exec_depend")}


def imported():
    """Return the third-party packages that the code and examples import, also inside functions."""
    names = set()
    for path in [
        *ROOT.glob("src/**/*.py"),
        *ROOT.glob("launch/*.py"),
        *ROOT.glob("examples/**/*.py"),
    ]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                names.add(node.module)
    names.add("bokeh")  # the report takes its script, and imports nothing of it
    ours = {path.parent.name for path in ROOT.glob("src/*/__init__.py")}
    ours |= {path.stem for path in ROOT.glob("examples/*.py")}
    names -= WRAPPED
    standard = {*sys.stdlib_module_names, "compression"}  # the latter from Python 3.14
    return {name.partition(".")[0] for name in names} - ours - standard


def distribution(requirement):
    name = re.match(r"[\w.-]+", requirement)[0].lower()
    return DISTRIBUTIONS.get(name, name)


def module(key):
    """Return the import name behind a rosdep key."""
    return re.sub(r"^python3?-|-pip$", "", key)


def recipe(command):
    """Return the words of install.md's line for a ROS installation that starts with `command`."""
    section = (ROOT / "docs/install.md").read_text(encoding="utf-8").partition("## With ROS 2")[2]
    lines = section.split("```")[1].replace("\\\n", " ").splitlines()
    (line,) = (line for line in lines if line.startswith(command))
    return shlex.split(line.removeprefix(command), comments=True)


def from_pip():
    return {distribution(word) for word in recipe("pip install") if not word.startswith("-")}


def test_package_xml_names_what_the_code_imports_and_the_recipe_installs_what_has_no_key():
    listed = re.search(r"No rosdep key.*: (.*) -->", (ROOT / "package.xml").read_text())[1].split()
    named = {*map(distribution, map(module, KEYS - {"ros2launch"})), *listed}
    assert named == set(map(distribution, imported()))
    assert set(listed) <= from_pip()


def test_the_recipe_installs_the_pip_keys_itself_and_holds_numpy_back():
    words, pip_keys = recipe("rosdep install"), {key for key in KEYS if key.endswith("-pip")}
    assert set(words[words.index("--skip-keys") + 1].split()) == pip_keys
    assert set(map(module, pip_keys)) <= from_pip()
    assert "numpy<2" in recipe("pip install")


def test_setup_py_requires_what_the_code_imports():
    nodes = list(ast.walk(ast.parse((ROOT / "setup.py").read_text(encoding="utf-8"))))
    (required,) = (n for n in nodes if isinstance(n, ast.keyword) and n.arg == "install_requires")
    plain = {distribution(n.value) for n in ast.walk(required) if isinstance(n, ast.Constant)}
    messages = [
        name
        for n in nodes
        if isinstance(n, ast.Assign) and ast.unparse(n.targets[0]).endswith("MESSAGES")
        for name in ast.literal_eval(n.value)
    ]
    ros = {"rclpy", *WITH_RCLPY, *(name.replace("-", "_") for name in messages)}
    assert plain | ros == set(map(distribution, imported() - NOT_ON_PYPI))


@pytest.mark.parametrize(
    "command", [(*NODE, "ddmpc_controller"), (*DDMPC, "run")], ids=["node", "run"]
)
def test_an_rclpy_older_than_humbles_is_refused_in_one_line(command, monkeypatch):
    # The installed rclpy, less the package that came with Humble.
    (old := Path("galactic/rclpy").absolute()).mkdir(parents=True)
    for path in Path(find_spec("rclpy").origin).parent.iterdir():
        if path.name not in ("lifecycle", "__pycache__"):
            (old / path.name).symlink_to(path)
    monkeypatch.setenv("PYTHONPATH", str(old.parent), prepend=":")
    result = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
    assert result.returncode == 2
    (line,) = without_progress(result.stderr).splitlines()
    assert "needs ROS 2 Humble or later" in line
    assert str(old) in line
