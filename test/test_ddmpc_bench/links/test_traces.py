"""One link, written in every form that is read, and what the loop makes of it."""

from pathlib import Path

import numpy as np
import pytest
from rosbags.rosbag2 import Writer
from rosbags.typesys import Stores, get_typestore

from ddmpc_bench import load_scenario, simulate
from ddmpc_bench.links.reading import write_trace
from ddmpc_bench.report.results import save_scenario
from ddmpc_bench.scenarios.outlook import outlook
from ddmpc_link.errors import InputError
from support import built_once, run

LOST, EPOCH = {3, 10, 11, 12, 13, 25}, 1_700_000_000
DELAYS = [
    None if k in LOST else (0.25 if 17 <= k < 20 else 0.004 + 0.001 * (k % 5)) for k in range(40)
]
CAME = [(k, delay) for k, delay in enumerate(DELAYS) if delay]
FROM_QUICKEST = [delay and delay - 0.004 for delay in DELAYS]


def table(head, line, rows=CAME):
    return "\n".join([head, *(line(k, d) for k, d in rows), ""])


def ping(head, first, tail, stamped=False):
    def line(k, delay):
        stamp = f"[{EPOCH + k / 10 + delay:.6f}] " * stamped
        return (
            f"{stamp}64 bytes from a: icmp_seq={(first + k) % 65536} ttl=64 time={delay * 1e3:g} ms"
        )

    return table(head, line) + tail


LINUX, END = (
    "PING a (192.0.2.1) 56(84) bytes of data.",
    "40 packets transmitted, 34 received, time 3900ms",
)
FORMS = {
    "ping": (ping(LINUX, 1, END), "", DELAYS),
    "ping -D, wrapping": (ping("", 65530, "", stamped=True), "", DELAYS),
    "ping on macOS": (
        ping("PING a: 56 data bytes", 0, "Request timeout for icmp_seq 3"),
        "interval: 0.1",
        DELAYS,
    ),
    "two times": (
        table("pub_time(ms) sub_time(ms)", lambda k, d: f"{100 * k} {100 * k + 1e3 * d:g}"),
        "",
        DELAYS,
    ),
    "two clocks": (
        table(
            "seqnum,src_timestamp,timestamp",
            lambda k, d: f"{k},{(EPOCH + k / 10) * 1e9:.0f},{(EPOCH + k / 10 + d - 5) * 1e9:.0f}",
        ),
        "",
        FROM_QUICKEST,
    ),
    "arrivals alone": (
        table("seq,t_recv", lambda k, d: f"{k + 7},{k / 10 + d + 3:.3f}"),
        "",
        FROM_QUICKEST,
    ),
    "a byte that wraps, a copy": (
        table(
            "seq;rtt_ms",
            lambda k, d: f"{(k + 250) % 256};{1e3 * d:.1f}".replace(".", ","),
            [*CAME, (39, 0.9)],
        ),
        "",
        DELAYS,
    ),
    "words for lost": (
        table("# a test\nsent,latency", lambda k, d: f"{k / 10},{d or 'lost'}", enumerate(DELAYS)),
        "",
        DELAYS,
    ),
    "minus one": (
        table(
            "time [s]\tdelay [us]",
            lambda k, d: f"{k / 10}\t{d * 1e6 if d else -1:g}",
            enumerate(DELAYS),
        ),
        "",
        DELAYS,
    ),
    "a flag": (
        table("packet,dropped,delay", lambda k, d: f"{k},{not d},{d or 0}", enumerate(DELAYS)),
        "",
        DELAYS,
    ),
    "times of day": (
        table("sent,delay_s", lambda k, d: f"2026-03-01 10:00:{k / 10:06.3f},{d}"),
        "",
        DELAYS,
    ),
    "no header": (
        table("", lambda k, d: f"9 {100 * k} {1e3 * d:g}"),
        "columns: {sent: 2, delay: 3}, time_unit: ms",
        DELAYS,
    ),
}


def traced(text, keys="", *overrides):
    Path("link.txt").write_text(text)
    attack = f"attack={{kind: trace, file: link.txt, network_noise: 1e-3, {keys}}}"
    return load_scenario("batch_reactor", [attack, *overrides])


def assert_link(scenario, expected):
    found = np.array(scenario.attack.pattern.delays, float)
    np.testing.assert_allclose(found, np.array(expected, float), atol=2e-6)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_link(form):
    text, keys, expected = FORMS[form]
    assert_link(traced(text, keys), expected)


def test_a_stamped_topic_of_a_bag_gives_it_too():
    store, kind = get_typestore(Stores.ROS2_JAZZY), "sensor_msgs/msg/Temperature"
    make = store.types
    with Writer(Path("bag"), version=9) as bag:
        topics = [bag.add_connection(name, kind, typestore=store) for name in ("/a", "/b")]
        for k, delay in sorted(CAME, key=lambda packet: packet[0] / 10 + packet[1]):
            stamp = make["builtin_interfaces/msg/Time"](EPOCH + k // 10, k % 10 * 10**8)
            data = store.serialize_cdr(
                make[kind](make["std_msgs/msg/Header"](stamp, ""), 0, 0), kind
            )
            for topic in topics:
                bag.write(topic, EPOCH * 10**9 + k * 10**8 + round(delay * 1e9), data)
    assert_link(load_scenario("four_tank", ["attack={kind: trace, file: bag, topic: b}"]), DELAYS)
    with pytest.raises(InputError, match=r"give attack\.topic: one of /a, /b"):
        load_scenario("four_tank", ["attack={kind: trace, file: bag}"]).check()


def test_losses_at_both_ends_of_a_ping_count():
    text = ping(LINUX, 3, "45 packets transmitted, 34 received, time 4400ms")
    assert_link(traced(text), [None] * 2 + DELAYS + [None] * 3)


def test_it_is_replayed_by_time_and_not_by_count():
    text = FORMS["ping"][0]
    assert_link(traced(text, "", "period=0.05"), [delay for delay in DELAYS for _ in range(2)])
    assert_link(traced(text, "", "period=0.3"), DELAYS[1::3])
    assert_link(traced(text, "skip: 1"), DELAYS[10:])


@pytest.mark.parametrize(
    ("text", "told"),
    [
        (FORMS["ping on macOS"][0], "Give its -i as attack.interval"),
        (table("seq,delay", lambda k, d: f"{k},{1e3 * d}"), "has no unit.*attack.time_unit"),
        (table("a,b", lambda k, d: f"{k},{d}"), "Its columns are a, b. Name them"),
        (table("seq,delay", lambda k, d: f"{k},{'slow' if k == 5 else d}"), "row 6, delay: 'slow'"),
        (table("seq,sent,delay", lambda k, d: f"{k},{k % 30},{d}"), "send times go back"),
        ("seq,delay\n1,\n2,\n", "none of its packets arrived"),
        ("", "neither the output of ping nor a table"),
    ],
)
def test_what_is_unclear_is_refused_with_the_remedy(text, told):
    with pytest.raises(InputError, match=f"link.txt: .*{told}"):
        traced(text).check()


def test_the_loop_meets_the_trace_and_its_result_and_its_link_repeat_it():
    scenario = built_once(traced(FORMS["ping"][0], "start: 5", "steps=90"))
    first = simulate(scenario, describe=False)
    assert first.steps[first.lost].tolist() == [
        5 + k + n for n in (0, 40, 80) for k in sorted(LOST) if 5 + k + n < 90
    ]
    assert first.delays[22:25].tolist() == [0.2] * 3
    Path("out").mkdir()
    again = built_once(load_scenario(save_scenario(Path("out"), scenario)))
    assert again.attack == scenario.attack
    write_trace(Path("link.csv"), first.delays, 0.1)
    seen = run("steps=90", "attack={kind: trace, file: link.csv, network_noise: 1e-3}")
    assert (seen.inputs == first.inputs).all()


def test_it_says_whether_the_forecast_covers_the_whole_link():
    def said(delays):
        link = f"attack={{kind: trace, delays: {delays}}}".replace("None", "null")
        return "\n".join(outlook(built_once(load_scenario("batch_reactor", [link]))).facts)

    forecast = built_once(load_scenario("batch_reactor")).mpc.forecast()
    most, calm = forecast.outage_steps, [0.0] * 300
    assert "forecast covers this link" in said(calm + [None] * most + calm)
    assert "does not cover" in said(calm + [None] * (most + 1) + calm)
    assert "does not cover" in said(calm + [10.0] * (most + 1) + calm)
    assert f"allows {forecast.delayed(3).outage_steps} at a delay of 3" in said([0.35] * 100)
