import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rosbags.typesys import Stores, get_typestore

from ddmpc_link.encoding import Decoder, encode
from ddmpc_link.packet import BadPacketError, Packet, Receipt

STORE, KIND = get_typestore(Stores.ROS2_JAZZY), "trajectory_msgs/msg/JointTrajectory"
PACKET = Packet(1_700_000_000_123_456_789, 13, ("y", "Δp"), np.array([[1.0, 2.0], [3.0, 4.0]]))


@st.composite
def packets(draw):
    names = tuple(draw(st.lists(st.text("abé/ ", min_size=1, max_size=9), max_size=5)))
    values = np.random.default_rng(0).standard_normal((draw(st.integers(1, 4)), len(names)))
    return Packet(draw(st.integers(0, 2 * 10**18)), draw(st.integers(0, 10**7)), names, values)


def same(first, second):
    return first[:3] == second[:3] and np.array_equal(first.values, second.values)


@given(packets(), st.sampled_from([1e-3, 0.1, 1 / 3, 60.0]))
def test_the_bytes_are_those_of_an_independent_serialiser(packet, period):
    data = encode(packet, period)
    message = STORE.deserialize_cdr(data, KIND)
    assert message.joint_names == list(packet.names)
    assert [point.positions.tolist() for point in message.points] == packet.values.tolist()
    assert bytes(STORE.serialize_cdr(message, KIND)) == data
    assert same(Decoder()(data).packet(period), packet)


@pytest.mark.parametrize("little_endian", [True, False])
def test_other_senders_may_fill_other_fields_and_use_either_byte_order(little_endian):
    message = STORE.deserialize_cdr(encode(PACKET, 0.1), KIND)
    message.header.frame_id = "base"
    message.points[0].velocities = np.ones(3)
    data = bytes(STORE.serialize_cdr(message, KIND, little_endian=little_endian))
    assert same(Decoder()(data).packet(0.1), PACKET)


def test_a_layout_is_not_reused_for_other_names_of_the_same_length():
    decode = Decoder()
    for packet in (PACKET, PACKET._replace(names=("z", "Δp")), PACKET):
        assert decode(encode(packet, 0.1)).names == packet.names


def test_a_message_cut_anywhere_is_a_bad_packet():
    data = encode(PACKET, 0.1)
    for length in range(len(data)):
        with pytest.raises(BadPacketError):
            Decoder()(data[:length])


def test_a_time_that_no_answer_could_carry_is_a_bad_packet():
    with pytest.raises(BadPacketError, match="out of range"):
        Decoder()(encode(PACKET._replace(step=2**31 - 3), 1.0)).packet(1.0)


def test_a_period_mismatch_is_named():
    with pytest.raises(BadPacketError, match=r"0\.05 s apart .* period here is 0\.1 s"):
        Decoder()(encode(PACKET, 0.05)).packet(0.1)


@given(packets().filter(lambda packet: packet.names), st.floats(-50, 50))
def test_a_receipt_travels_in_the_last_effort_and_only_where_the_header_says_so(packet, lead):
    data = encode(packet.with_receipt(Receipt(7, lead)), 0.1)
    message = STORE.deserialize_cdr(data, KIND)
    assert (message.header.frame_id, message.points[-1].effort.tolist()) == ("receipt", [7, lead])
    assert bytes(STORE.serialize_cdr(message, KIND)) == data
    found = Decoder().packet(data, 0.1)
    assert (same(found, packet), found.receipt) == (True, (7, lead))
    for frame, effort in (("base", lead), ("receipt", np.nan)):
        message.header.frame_id, message.points[-1].effort = frame, np.array([7, effort])
        assert Decoder().packet(bytes(STORE.serialize_cdr(message, KIND)), 0.1).receipt is None


def test_many_messages_decode_as_each_does_alone_and_junk_among_them_is_left_out():
    rng = np.random.default_rng(0)
    packets = [
        Packet(10**18 + k % 2, k, ("a", "bc"[k % 3 > 0]), rng.normal(size=(2, 2))) for k in range(9)
    ]
    messages = [encode(packet, 0.1) for packet in packets]
    messages[4] = messages[4][:12] + b"\xff" * (len(messages[4]) - 12)
    found = {}
    for frames in Decoder().many(np.frombuffer(b"".join(messages), np.uint8).reshape(9, -1)):
        for row, run, times, values in zip(*frames[:2], *frames[3:5], strict=True):
            found[row] = (run, frames.names, times.tolist(), tuple(values), "")
    assert found == {k: Decoder()(data) for k, data in enumerate(messages) if k != 4}


@pytest.mark.parametrize("limits", ["", '{"u_max": 1}', '{"rate_limit": [0.25, Infinity]}'])
def test_the_limits_of_a_command_travel_in_a_standard_message(limits):
    data = encode(PACKET.with_limits(limits), 0.1)
    assert STORE.deserialize_cdr(data, KIND).header.frame_id == (limits and f"limits {limits}")
    found = Decoder().packet(data, 0.1)
    assert (same(found, PACKET), found.limits) == (True, limits)
