"""The messages on docs/failures.md are those that its models give."""

import re
from pathlib import Path

PAGE = Path(__file__).resolve().parents[3] / "docs" / "failures.md"


def test_each_message_on_the_page(capsys):
    blocks = re.findall(r"^```(python|text)\n(.*?)^```$", PAGE.read_text("utf-8"), re.M | re.S)
    assert [kind for kind, _ in blocks].count("text") == 6
    names = {}
    for kind, text in blocks:
        if kind == "python":
            exec(text, names)
        else:
            printed = capsys.readouterr().out
            assert re.search(re.escape(text).replace(r"\.\.\.", r"\S+"), printed), printed
