import pytest
import yaml

from ddmpc_link.errors import InputError
from ddmpc_link.yaml_text import dump_yaml, parse_yaml

WORDS = ["y", "n", "no", "on", "1e-4", "010", "true", "null", "12:30", ""]


def test_scalars_mean_what_was_typed():
    assert parse_yaml("[1e-4, 1E3, .5, 010, y, n, no, on, 12:30, true]") == [
        1e-4, 1000.0, 0.5, 10, "y", "n", "no", "on", "12:30", True,
    ]  # fmt: skip


@pytest.mark.parametrize("read", [parse_yaml, yaml.safe_load])
def test_what_is_written_reads_back_unchanged(read):
    document = {"words": WORDS, "numbers": [1e-4, 1e22, 0.1 + 0.2, float("inf"), 3]}
    assert read(dump_yaml(document)) == document


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\na: 2", "line 2: the key 'a' appears twice"),
        ("a:\n\tb: 1", "line 2: .* not tabs"),
        ("a: !!python/object/apply:os.getcwd []", "not valid YAML"),
        ("a: &a [*a]", "not valid YAML"),
    ],
)
def test_faulty_yaml_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        parse_yaml(text)
