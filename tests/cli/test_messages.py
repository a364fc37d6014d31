"""The page of warnings and errors, against the messages in the source."""

import ast
import pathlib
import re

import wx_jax

PAGE = pathlib.Path(__file__).parents[2] / "docs/guides/messages.md"
FIRST_CELLS = re.findall(r"^\| (`.*?`) \|", PAGE.read_text("utf-8"), re.MULTILINE)
LISTED = [quoted for cell in FIRST_CELLS for quoted in re.findall("`(.*?)`", cell)]
NODES = [
    node
    for path in pathlib.Path(wx_jax.__file__).parent.rglob("*.py")
    for node in ast.walk(ast.parse(path.read_text("utf-8")))
]


def phrases(quoted):
    return [phrase.strip() for phrase in quoted.split("…") if phrase.strip()]


def text_of(node):
    if isinstance(node, ast.JoinedStr):
        return "".join(text_of(part) or "…" for part in node.values)
    return node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else ""


def test_each_listed_message_is_in_the_source():
    source = "\n".join(filter(None, map(text_of, NODES)))
    assert len(LISTED) > 100
    assert [one for one in LISTED if not all(phrase in source for phrase in phrases(one))] == []


def test_each_warning_that_is_written_out_is_listed():
    calls = [node for node in NODES if isinstance(node, ast.Call)]
    texts = [text_of(call.args[0]) for call in calls if ast.unparse(call.func) == "warn"]
    warnings = list(filter(None, texts))
    known = [max(phrases(one), key=len) for one in LISTED]
    assert len(warnings) > 60
    assert [text for text in warnings if not any(phrase in text for phrase in known)] == []
