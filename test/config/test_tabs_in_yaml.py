"""A tab among spaces is blamed on its own line, wherever the parser notices it."""

import pytest

from lsq_ros.config import load_config
from lsq_ros.support.errors import InputError

LINES = ["/**:", "  ros__parameters:", "    loop:", "      gate: 3.0", "      candidates: 4", "      confirmations: 5"]


@pytest.mark.parametrize("tabs", [1, 2, 3])
@pytest.mark.parametrize("number", range(2, 7))
def test_a_tab_is_read_as_meant_or_blamed_on_its_line(number, tabs, tmp_path):
    lines = LINES.copy()
    lines[number - 1] = "\t" * tabs + lines[number - 1].lstrip()
    (tmp_path / "a.yaml").write_text("\n".join(lines))
    try:
        loop = load_config(tmp_path / "a.yaml").loop
    except InputError as error:
        assert f"line {number}: it is indented with a tab" in str(error)
    else:
        assert (loop.gate, loop.candidates, loop.confirmations) == (3.0, 4, 5)


@pytest.mark.parametrize(
    ("text", "line"), [('input:\n  topic: "a\nloop:\n  gate: 3\n', 2), ("loop:\n  gate: [3\n\n", 2)]
)
def test_an_open_quote_or_bracket_is_named_in_our_words(text, line, tmp_path):
    (tmp_path / "a.yaml").write_text(text)
    with pytest.raises(InputError, match=f"line {line}: not YAML, as a quote or a bracket is not closed"):
        load_config(tmp_path / "a.yaml")
