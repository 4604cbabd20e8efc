"""The manual's examples work as written, and its links lead somewhere."""

import json
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support.service import Service

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
def test_the_readme_curl_example_prints_what_it_shows(tmp_path):
    (calls,) = (block for block in blocks(PAGES[0], "sh") if block.startswith("curl"))
    with Service(tmp_path) as service:
        answers = [
            subprocess.check_output([*shlex.split(call), "-sS", "--fail", "--noproxy", "*"])
            for call in calls.replace("localhost:8000", service.url).splitlines()
        ]
    assert len(answers) == 3
    assert json.loads(answers[-1]) == json.loads(blocks(PAGES[0], "json")[0])


@pytest.mark.parametrize("page", ["README.md", "docs/library.md"])
def test_the_library_examples_hold(page):
    (example,) = blocks(ROOT / page, "python")
    assert "assert" in example
    exec(example, {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^:)#]*)#?([^:)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)
