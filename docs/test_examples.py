"""Run the Python blocks of each page in order, as a reader would.

A ``text`` block that follows a Python block must be what that block prints.
"""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from markdown_it import MarkdownIt

DOCS = Path(__file__).parent
README = DOCS.parent / "README.md"
# A deprecation that a library blames on one of our lines, or on the page's own, is an error.
STRICT = ("-W", "error::DeprecationWarning")
END = "--- end of block ---"


def blocks(page):
    tokens = MarkdownIt().parse(page.read_text(encoding="utf-8"))
    return [(token.info, token.content) for token in tokens if token.type == "fence"]


@pytest.mark.parametrize("page", [README, *sorted(DOCS.glob("*.md"))], ids=lambda page: page.name)
def test_page(page, tmp_path):
    code, shown = [], {}
    for language, content in blocks(page):
        if language == "python":
            code.append(f"{content}\nprint({END!r})\n")
        elif language == "text":
            shown[len(code) - 1] = content
        else:
            # .ci/run runs the README's shell blocks. Braces mark a directive of Sphinx.
            assert language.startswith(("{", "bibtex")) or (language, page) == ("sh", README)

    run = subprocess.run(
        [sys.executable, "-X", "utf8", *STRICT, "-c", "".join(code)],
        cwd=tmp_path,
        env=os.environ | {"MPLBACKEND": "Agg"},
        capture_output=True,
        encoding="utf-8",
    )
    assert run.returncode == 0, run.stderr
    printed = run.stdout.split(f"{END}\n")
    for at, expected in shown.items():
        assert printed[at].rstrip() == expected.rstrip()
