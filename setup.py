"""Builds with pip and with colcon. The metadata is here because colcon cannot read [project]."""

import re
import sys
from pathlib import Path

from setuptools import Distribution, find_packages, setup

NODES = (
    "ddmpc_controller",
    "ddmpc_baseline",
    "dos_channel",
    "dos_jammer",
    "plant_sim",
    "plant_bridge",
    "ddmpc_recorder",
    "ddmpc_player",
)
MESSAGES = ("std-msgs", "std-srvs", "sensor-msgs", "trajectory-msgs", "diagnostic-msgs")
ROBOT_MESSAGES = ("geometry-msgs", "nav-msgs")  # for paths, and for the types of a rig
HERE = Path(__file__).resolve().parent  # colcon may run a link to this file
FOR_PIP = bool({"bdist_wheel", "editable_wheel", "dist_info"} & set(sys.argv))


def files(pattern: str) -> list[str]:
    """Return matching paths relative to the package, as colcon wants them."""
    return sorted(str(path.relative_to(HERE)) for path in HERE.glob(pattern))


class WithData(Distribution):
    """Editable installs look for a method of this name, and otherwise skip the data files."""

    has_data = Distribution.has_data_files


setup(
    distclass=WithData,
    name="ddmpc_ros",
    version=re.findall(r"<version>(.*)</version>", (HERE / "package.xml").read_text())[0],
    description="Data-driven predictive control for ROS 2 that rides through DoS attacks",
    long_description=(HERE / "README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    license="Apache-2.0",
    python_requires=">=3.10",
    package_dir={"": "src"},
    packages=find_packages("src"),
    package_data={
        "": ["py.typed", "scripts/*.js", "*.xml", "*.css"],
        "ddmpc_bench.export": ["*.c", "c/*.[ch]", "c/Makefile", "c/*/*.h"],
    },
    data_files=[
        ("share/ament_index/resource_index/packages", ["resource/ddmpc_ros"]),
        ("share/ddmpc_ros", ["package.xml"]),
        ("share/ddmpc_ros/launch", files("launch/*.launch.py")),
        ("share/ddmpc_ros/config", files("config/*")),
        ("lib/ddmpc_ros" if FOR_PIP else "bin", files("resource/forward/*")),
    ],
    # colcon's executables refuse to start if anything listed here is missing, even a solver that
    # is not used. So under colcon, package.xml and docs/install.md name the dependencies.
    install_requires=[
        "numpy>=1.26",
        "scipy>=1.11",
        "bokeh>=3.8,<4",
        "daqp>=0.11",
        "osqp>=1.0",
        "cvxpy>=1.5",
        "control>=0.10.1",
        "matplotlib>=3.6",
        "openpyxl>=3.1",
        "PyYAML>=6",
        "rosbags>=0.11.9,<0.12",
        "lz4",
        "orjson>=3.9",
        "backports.zstd; python_version < '3.14'",
        "tqdm>=4.60",
    ]
    * FOR_PIP,
    extras_require={
        "ros": [
            "ros-jazzy-rclpy[fastrtps]==7.1.6",
            *(f"ros-jazzy-{m}==5.3.6" for m in MESSAGES + ROBOT_MESSAGES),
        ],
        "mujoco": ["mujoco>=3.2.1"],
        "fmu": ["fmpy>=0.3.21"],
        "test": [
            "pytest>=8",
            "pytest-xdist",
            "hypothesis",
            "mpmath",
            "mcap",
            "pythonfmu",
            "playwright",
            "gymnasium",
        ],
        "lint": ["ruff==0.17.8", "mypy==2.5.0", "import-linter==2.18", "types-PyYAML"],
    },
    entry_points={
        "console_scripts": [
            "ddmpc = ddmpc_bench.commands.cli:main",
            *(f"{node} = ddmpc_bench.ros.nodes:main" for node in NODES),
        ]
    },
)
