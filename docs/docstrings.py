"""Docstrings set off their examples as doctest and reStructuredText do. The site needs Markdown."""

import re
import textwrap
from typing import Any

import griffe

DOCTEST = re.compile(r"^>>> .*(?:\n.+)*", re.M)
LITERAL = re.compile(r"::\n\n((?:    .*\n*)+)")


class FenceExamples(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            text = DOCTEST.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)
            obj.docstring.value = LITERAL.sub(_fenced, text).strip()


def _fenced(literal: re.Match[str]) -> str:
    return f":\n\n```python\n{textwrap.dedent(literal[1]).strip()}\n```\n\n"
