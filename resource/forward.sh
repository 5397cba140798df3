#!/bin/sh
# pip puts executables in bin/, colcon in lib/ddmpc_ros/. This stands in the other place, so that
# both PATH and `ros2 run` find them.
here=$(dirname "$0")
case "$(basename "$(cd "$here" && pwd)")" in
  ddmpc_ros) exec "$here/../../bin/$(basename "$0")" "$@" ;;
  *) exec "$here/../lib/ddmpc_ros/$(basename "$0")" "$@" ;;
esac
