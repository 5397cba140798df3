"""The report in a real browser. Any request, script error or dialog fails these tests."""

import json
import re
import shlex
import sys
from decimal import Decimal
from html import escape
from io import BytesIO
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

from ddmpc_bench import load_scenario, simulate
from ddmpc_bench.report.page import write_report
from ddmpc_bench.report.summary import summarise
from support import FIXTURES, outages, read_summary, read_trace
from support.browser import chromium
from support.long_run import long_run

NAMES = ["</script><script>alert(1)</script>", "<img src=x onerror=alert(1)>", "$$\\x$$", "a&lt;b"]
DRAWN = "explorer.run.lanes[0].curves[0].source.data"


def seen(page):
    """Return the seconds in view, once all plots are known to show the same."""
    (view,) = {
        tuple(r)
        for r in page.evaluate("explorer.plots.map((p) => [p.x_range.start, p.x_range.end])")
    }
    return view


def drag(page, start, end):
    box = page.locator("#plots").bounding_box()
    page.mouse.move(box["x"] + start, box["y"] + 100)
    page.mouse.down()
    page.mouse.move(box["x"] + end, box["y"] + 110, steps=5)
    page.mouse.up()


def readout(page):
    lines = page.locator("#readout p").all()
    return {line.locator("span").text_content(): line.locator("b").text_content() for line in lines}


def mode_of_checked_readout(page, names):
    """Return the mode that is shown, once each value is known to be right in its last digit."""
    _, step, mode = page.locator("#explorer .clock").text_content().split(", ")
    row, shown = read_trace("run")[int(step.removeprefix("step "))], readout(page)
    for name in names:
        last_digit = 10.0 ** Decimal(shown[name]).as_tuple().exponent
        assert float(shown[name]) == pytest.approx(float(row[name]), rel=6e-4)
        assert abs(float(shown[name]) - float(row[name])) < last_digit
    assert mode == row["mode"]
    return mode


def on_screen(page, seconds):
    """Return the pixel of this time in the first plot."""
    return page.evaluate(
        """(time) => {
            const view = Bokeh.index.get_one(explorer.plots[0]);
            const box = view.el.getBoundingClientRect();
            return [box.x + view.frame.x_scale.compute(time), box.y + view.frame.bbox.vcenter];
        }""",
        seconds,
    )


@pytest.mark.slow
def test_the_plots_zoom_and_pan_together_show_values_and_jump_to_an_outage(ddmpc):
    changes = [f"plant.outputs={NAMES[:2]}", f"plant.inputs={NAMES[2:]}".replace("\\\\", "\\")]
    attack = "attack={kind: intervals, intervals: [[30, 34], [120, 135]], network_noise: 1e-3}"
    assert (
        ddmpc("simulate", "--set", *changes, attack, "--out", "run", "--figures", "pdf").code == 0
    )
    assert Path("run/figures/signals.pdf").read_bytes().startswith(b"%PDF")
    with chromium() as show:
        page = show("run/report.html")
        assert seen(page) == (0, 20)
        drag(page, 250, 450)
        page.wait_for_function("() => explorer.range.end < 15")
        start, end = seen(page)
        assert 3 < start < 7 < 9 < end < 13

        page.get_by_title("Pan").first.click()
        drag(page, 450, 350)
        page.wait_for_function(f"() => explorer.range.start > {start + 0.5}")
        assert seen(page)[1] - seen(page)[0] == pytest.approx(end - start)

        rows = page.locator("#outages tbody tr")
        assert [row.locator("td").nth(1).text_content() for row in rows.all()] == ["4", "15"]
        page.get_by_role("button", name="Steps").click()
        rows.first.click()
        assert seen(page) == (10.5, 15)
        peak = float(rows.first.locator("td").last.text_content())
        assert read_summary("run")["rms_second_half"] < peak < 1

        box = page.locator("#plots").bounding_box()
        page.wait_for_function(f"() => {DRAWN}.x[0] > 10")
        page.mouse.move(box["x"] + 400, box["y"] + 100, steps=3)
        page.wait_for_function("() => explorer.clock.textContent.startsWith('12.')")
        assert mode_of_checked_readout(page, NAMES) == "replay"

        page.mouse.dblclick(box["x"] + 400, box["y"] + 100)
        page.wait_for_function("() => explorer.range.start === 0 && explorer.range.end === 20")


@pytest.mark.slow
def test_a_long_run_hides_no_peak_and_a_zoom_shows_every_step():
    run = long_run(100, peak_at=65_432)
    write_report(Path(), run, summarise(run), None, ("", ""), None)
    with chromium() as show:
        page = show("report.html")
        drawn = page.evaluate(DRAWN)
        assert len(drawn["y"]) < 2000
        assert (max(drawn["y"]), drawn["x"][drawn["y"].index(77)]) == (77, 6543.2)
        page.get_by_role("button", name="Peak error").click()
        page.locator("#outages tbody tr").first.click()
        page.wait_for_function(f"() => {DRAWN}.x.length < 100")
        drawn = page.evaluate(DRAWN)
        first = round(drawn["x"][0] * 10)
        assert 77 in drawn["y"]
        assert drawn["y"] == pytest.approx(
            run.outputs[first : first + len(drawn["y"]), 0], rel=1e-4
        )


@pytest.mark.slow
def test_a_run_that_overflows_and_one_beside_it_are_drawn():
    lost = [
        "attack={kind: periodic, attacked: 900, start: 3}",
        "plant.diverged_above=1e80",
        "steps=950",
    ]
    run = simulate(load_scenario("batch_reactor", lost))
    other = simulate(load_scenario("batch_reactor", ["steps=50"]))
    write_report(Path(), run, summarise(run), other, ("one", "two"), None)
    with chromium() as show:
        assert "y1, second run" in readout(show("report.html"))


@pytest.mark.slow
def test_without_bokeh_the_plots_are_pictures(ddmpc, monkeypatch):
    monkeypatch.setitem(sys.modules, "bokeh", None)
    assert ddmpc("simulate", "--set", "steps=30", "--out", "still").code == 0
    page = Path("still/report.html").read_text()
    assert ("<script" in page, "Figure: signals" in page, "pip install bokeh" in page) == (
        False,
        True,
        True,
    )


FRAMES = """[explorer, inner].flatMap((part) => part.plots.map(
    (plot) => Bokeh.index.get_one(plot).frame.bbox).map(({ width, height }) => [width, height]))"""
CUT_OFF = """[...document.querySelectorAll(".readout > div")].filter(
    (box) => box.scrollHeight > box.clientHeight || box.scrollWidth > box.clientWidth).length"""


@pytest.mark.slow
def test_each_of_many_outputs_has_a_named_plot_that_is_readable_on_a_phone(ddmpc):
    poles, gains = np.diag(np.linspace(0.5, 0.85, 8)).tolist(), np.eye(8).tolist()
    plant = {"A": poles, "B": gains, "C": gains, "time": "discrete"}
    controller = {"horizon": 4, "lag": 1, "noise_bound": 1e-3, "setpoint": 1, "y_max": 1.1}
    document = {"format": 3, "choose": False, "period": 0.1, "steps": 40, "plant": plant}
    document |= {"controller": controller | {"terminal": "soft"}, "data": {"samples": 200}}
    document |= {
        "tolerance": [0.5] * 7 + [1e-12],
        "attack": {"kind": "none", "network_noise": 1e-3},
    }
    Path("octet.yaml").write_text(json.dumps(document))
    assert ddmpc("simulate", "octet.yaml", "--out", "run").code == 1
    with chromium() as show:
        page = show("run/report.html", width=420)
        card = page.locator("header").text_content()
        assert card.startswith("octet")
        assert "Error of y8 at the end" in card
        assert "the tolerance1e-12" in card
        assert read_summary("run")["to_try"][0] in card.partition("What to try")[2]

        shown = readout(page)
        assert {"y1", "y6", "y8", "setpoint", "back-off from y_max"} <= shown.keys() - {"y7"}
        assert (shown["y_max"], "y7" in shown, "cost" in shown) == ("1.1", False, False)
        assert "tolerance above" in shown
        assert page.evaluate("document.documentElement.scrollWidth") == 420
        assert all(width > 280 and height > 20 for width, height in page.evaluate(FRAMES))
        assert page.evaluate(CUT_OFF) == 0

        page.evaluate("explorer.show(10, 20)")
        page.get_by_label("y7").check()
        page.set_viewport_size({"width": 1200, "height": 900})
        page.wait_for_function("() => inner.view && explorer.plots[0].min_border_left > 60")
        assert "y7" in readout(page)
        assert seen(page) == (1, 2) == tuple(page.evaluate("[inner.range.start, inner.range.end]"))
        assert page.evaluate(CUT_OFF) == 0


def test_the_top_card_has_every_warning_that_was_printed(ddmpc):
    result = ddmpc("simulate", "--set", "attack={kind: periodic, attacked: 60}", "--out", "run")
    card = Path("run/report.html").read_text().partition("</header>")[0].casefold()
    warnings = [line.removeprefix("warning: ") for line in result.err.splitlines()]
    assert warnings
    assert all(escape(warning).casefold() in card for warning in warnings)


OUTAGES = "attack={kind: periodic, attacked: 4, free: 4, start: 20, network_noise: 1e-3}"
HEIGHTS = "explorer.lanes.map((lane) => [lane.range.start, lane.range.end])"


@pytest.mark.slow
def test_reset_the_wheel_the_outages_and_the_marked_moments_do_what_a_reader_expects(ddmpc):
    changes = [OUTAGES, "controller.y_max=[50, 5]", "plant.kick=0.1", "plant.kick_step=150"]
    ddmpc("simulate", "--set", *changes, "--out", "run")
    summary, trace = read_summary("run"), read_trace("run")
    nearest, highest = summary["output_limits"]["nearest"], max(trace, key=lambda r: float(r["y2"]))
    assert (nearest["output"], nearest["step"]) == ("y2", int(highest["step"]))
    assert nearest["margin"] == pytest.approx(5 - float(highest["y2"]))
    with chromium() as show:
        page = show("run/report.html", height=700)
        assert "Nearest to a limit" in page.locator("header").text_content()
        labels = page.evaluate("explorer.plots.map((plot) => plot.left[0].axis_label?.text)")
        assert labels[:4] == ["y1", "y2", "u1", "u2"]

        heights = page.evaluate(HEIGHTS)
        for _ in range(2):
            page.get_by_title("Reset").first.click()
            page.evaluate("new Promise(requestAnimationFrame)")
            assert (seen(page), page.evaluate(HEIGHTS)) == ((0, 20), heights)

        for name, found in (("nearest to y_max", nearest), ("worst error", summary["worst"])):
            page.get_by_role("button", name=f"{found['output']}: {name}").click()
            start, end = seen(page)
            assert start <= found["time"] < end < start + 5
            assert readout(page)[name] == f"at {found['time']:g} s"
        page.get_by_title("Reset").first.click()
        page.wait_for_function("() => explorer.range.start === 0 && explorer.range.end === 20")

        table, heading = page.locator("#outages .scroll"), page.locator("#outages th").last
        for order in ("descending", "ascending"):
            table.evaluate("(box) => (box.scrollTop = 200)")
            heading.locator("button").click()
            peaks = [float(t) for t in table.locator("td:last-child").all_text_contents()]
            assert peaks == sorted(peaks, reverse=order == "descending")
            assert page.locator("#outages [aria-sort]").count() == 1
            assert heading.get_attribute("aria-sort") == order
            assert table.evaluate("(box) => box.scrollTop") == 0

        page.get_by_role("button", name="2.8 s, step 28", exact=True).click()
        assert page.evaluate("explorer.marked.data") == {"left": [2.8], "right": [3.2]}
        assert page.locator("#outages .chosen").text_content().startswith("2.8 s")
        page.wait_for_function(f"() => {DRAWN}.x.length < 40")
        x, y = on_screen(page, 3.18)  # late in the outage's last step
        assert 0 < y < 700
        page.mouse.move(x, y, steps=3)
        page.wait_for_function("() => explorer.clock.textContent.startsWith('3.1 s')")
        assert mode_of_checked_readout(page, ["y1", "y2", "u1", "u2"]) == "replay"

        view, top = seen(page), page.evaluate("scrollY")
        page.mouse.wheel(0, 200)
        page.wait_for_function(f"() => scrollY > {top + 150}")
        assert seen(page) == view
        assert page.locator("#explorer .clock").bounding_box()["y"] == 0
        page.keyboard.down("Control")
        page.mouse.wheel(0, -200)
        page.wait_for_function(f"() => explorer.range.start > {view[0]}")


@pytest.mark.slow
@pytest.mark.parametrize("width", [400, 900])
def test_on_a_touch_screen_a_tap_reads_values_and_a_swipe_scrolls(ddmpc, width):
    ddmpc("simulate", "--set", OUTAGES, "steps=40", "--out", "run")
    with chromium() as show:
        page = show("run/report.html", width, 700, has_touch=True, is_mobile=True)
        page.locator("#explorer").evaluate("(box) => box.scrollIntoView()")
        for step, mode in ((22, "replay"), (10, "solve")):
            page.touchscreen.tap(*on_screen(page, step / 10 + 0.05))
            page.wait_for_function(f"() => explorer.clock.textContent.includes('step {step},')")
            assert mode_of_checked_readout(page, ["y1", "u2"]) == mode
            page.wait_for_timeout(400)  # or the two would be a double tap
        (x, y), top = on_screen(page, 2), page.evaluate("scrollY")
        touch = page.context.new_cdp_session(page)
        for kind, moved in (("Start", 0), *(("Move", k) for k in range(10, 100, 10))):
            points = [{"x": x, "y": y - moved}]
            touch.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": points})
        page.wait_for_function(f"() => scrollY > {top + 40}")
        assert seen(page) == (0, 4)


@pytest.mark.slow
def test_a_dark_theme_darkens_the_page_and_its_plots(ddmpc):
    ddmpc("simulate", "--set", "steps=40", "--out", "run")
    with chromium() as show:
        light, dark = (
            imread(BytesIO(show("run/report.html", color_scheme=scheme).screenshot()))[..., :3]
            for scheme in ("light", "dark")
        )
    assert (light.mean(axis=2) > 0.7).mean() > 0.9 < (dark.mean(axis=2) < 0.3).mean()


def test_the_card_says_how_the_run_was_made_and_what_does_not_apply_is_left_out(ddmpc):
    ddmpc("simulate", "--set", "attack={kind: none, network_noise: 1e-3}", "--out", "run")
    page = Path("run/report.html").read_text().partition("<script>")[0]
    assert re.search(r"Simulated on [-\d]{10} at .*, for 20 s \(200 steps of 0.1 s\)", page)
    for absent in ("The attack, as", "Grey marks", "<dt>Longest outage<", "beyond an output limit"):
        assert absent not in page
    ddmpc("analyze", FIXTURES / "version_3", "--out", "bag")
    page = Path("bag/report.html").read_text()
    assert re.search("Recorded .* from a simulated plant on 202", page)
    assert "The attack, as observed" in page


def test_after_learning_each_forecast_says_which_it_is(ddmpc):
    changes = [outages(30), "controller.learn=true", "plant.gain=1.1", "steps=400"]
    printed = ddmpc("simulate", "--set", *changes, "--out", "run")
    card, summary = (
        Path("run/report.html").read_text().partition("</header>")[0],
        read_summary("run"),
    )
    before, after = (summary[k]["outage_steps"] for k in ("forecast_before_learning", "forecast"))
    assert f"allows {before} steps before learning" in printed.err
    assert f"before learning</dt><dd>{before} steps" in card
    assert f"after learning</dt><dd>{after} steps" in card
    assert "Set controller.learn=true" not in printed.out


def test_the_command_that_the_advice_gives_cures_the_run(ddmpc):
    changes = ["controller.offset_free=false", "plant.gain=0.7", "attack={kind: none}"]
    printed = ddmpc("simulate", "four_tank", "--set", *changes, "--out", "run")
    command = read_summary("run")["command_to_try"]
    assert (printed.code, f"try: {command}\n" in printed.out) == (1, True)
    assert escape(command) in Path("run/report.html").read_text()
    assert ddmpc(*shlex.split(command)[1:]).code == 0
