"""The live page, served by the real command, in a real browser."""

import json
import re
import socket
from http.client import HTTPConnection

from std_srvs.srv import Trigger

from support.browser import chromium
from support.ros import DDMPC, until


def port_of(command):
    return int(until(lambda: re.search(r"watch it at http://127.0.0.1:(\d+)/", command.log))[1])


def ask(port, path="/data", method="GET", **headers):
    connection = HTTPConnection("127.0.0.1", port, timeout=120)
    connection.request(method, path, headers={k.replace("_", "-"): v for k, v in headers.items()})
    response = connection.getresponse()
    return response.status, response.read()


def test_a_run_is_shown_as_it_goes_with_its_plan_limits_outages_and_warnings(graph, probe):
    name = "<img src=x onerror=alert(1)>"
    changes = ["steps=endless", "controller.y_max=0.9", f"plant.outputs=['{name}', y2]"]
    changes.append("attack={kind: periodic, attacked: 3, free: 5}")
    command = graph.start(*DDMPC, "run", "four_tank", "--watch", "--set", *changes)
    with chromium() as show:
        page = show(f"http://127.0.0.1:{port_of(command)}/")
        for text in ("plan", "attack", "replay", "y_max", "setpoint", name):
            page.locator("#readout").get_by_text(text, exact=True).first.wait_for()
        page.get_by_text("replaying the plan").first.wait_for()
        end = page.evaluate("explorer.range.end")
        until(lambda: page.evaluate("explorer.range.end") > end + 1)
        ends = "explorer.lanes[0].curves.map(c => c.values.findLastIndex(Number.isFinite))"
        newest, *_, planned = page.evaluate(ends)
        assert planned > newest + 5

        page.check("#pause")
        probe.call("stop", Trigger)
        page.locator("h1", has_text="latched").wait_for()
        end, state = page.evaluate("explorer.range.end"), page.inner_text("#state")
        until(lambda: page.inner_text("#state") != state)
        assert page.evaluate("explorer.range.end") == end


def test_it_only_reads_refuses_other_origins_and_is_no_connection_of_a_loop(graph, probe, ddmpc):
    port, health = port_of(watcher := graph.start(*DDMPC, "watch")), probe.diagnostics()
    assert json.loads(ask(port)[1])["mode"] == "waiting"
    for headers in (
        {"Origin": "http://elsewhere.invalid"},
        {"Origin": f"http://127.0.0.1:{port + 1}"},
        {"Host": f"elsewhere.invalid:{port}"},
        {"Host": "["},
        {"Sec_Fetch_Site": "cross-site"},
    ):
        assert [ask(port, path, **headers)[0] for path in ("/", "/data")] == [403, 403]
    assert (ask(port, method="POST")[0], ask(port, "/../setup.py")[0]) == (501, 404)
    with socket.create_server(("127.0.0.2", port)):  # that address is not taken
        assert "is in use" in ddmpc("watch", "--port", port).err

    graph.node("plant_sim", "steps=endless", remap="__ns:=/lab", scenario="four_tank")
    until(lambda: "namespace /lab" in json.loads(ask(port)[1])["state"])
    until(lambda: "a subscriber on /lab/measured" in health["lab/plant_sim"]["message"])
    written = probe.node.get_publisher_names_and_types_by_node("_ddmpc_watch", "/")
    assert {topic for topic, _ in written} <= {"/parameter_events"}

    for name in ("dos_channel", "ddmpc_controller"):
        graph.node(name, "steps=endless", remap="__ns:=/lab", scenario="four_tank")
    until(lambda: json.loads(ask(port)[1])["mode"] == "solve")
    assert watcher.end() == 0
