"""The README and every guide work as written, and the manual's links lead somewhere.

CONTRIBUTING.md says how to write a guide that these tests can run.
"""

import doctest
import io
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter
from contextlib import ExitStack, chdir, redirect_stdout, suppress
from pathlib import Path
from typing import NamedTuple

import pytest

from sketch.client import Client
from tests.support.kafka import Noida
from tests.support.needs import REQUIRED
from tests.support.postgres import PASSWORD, Postgres
from tests.support.service import PATIENCE, Service, environment

ROOT = Path(__file__).resolve().parent.parent
README = ROOT / "README.md"
GUIDES = sorted((ROOT / "docs" / "guides").glob("*.md"))
FOR_USERS = [README, ROOT / "docs" / "architecture.md", *GUIDES, *ROOT.glob("docs/reference/*.md")]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), *ROOT.glob("benchmarks/*.md")])

STEP = re.compile(
    r"(?P<not_run>^<!-- not run: [^\n]+ -->\s*)?"
    r"(?P<eventually>^<!-- eventually -->\s*)?"
    r"^```(?P<language>sh|python)\n(?P<code>.*?)^```\n"
    r"(?:\s*^```(?:text|json|csv)\n(?P<shown>.*?)^```$)?",
    re.DOTALL | re.MULTILINE,
)
LONG = re.compile(r"^<!-- long(?:: needs (.+))? -->$", re.MULTILINE)
ADDRESS = re.compile(r"(?:localhost|127\.0\.0\.1):8000")
CODE = re.compile(r"^```.*?^```$", re.DOTALL | re.MULTILINE)

# The README's first examples use a table and a file that its reader already has.
ORDERS = """
```sh
printf 'tenant,item,qty\\nacme,jam,900\\nacme,tea,40\\nbolt,rye,3\\nbolt,tea,1\\n' > orders.csv
DB=postgresql://localhost:5432/shop
psql -q $DB -c 'CREATE TABLE orders (tenant text, item text, qty integer)' \\
  -c 'ALTER TABLE orders REPLICA IDENTITY FULL' -c '\\copy orders FROM orders.csv CSV HEADER'
```
"""


class Step(NamedTuple):
    language: str
    code: str
    shown: str | None
    #: Set if the block waits for a background job: it is repeated until it prints what is shown.
    eventually: str | None


def read(page):
    return page.read_text(encoding="utf-8")


def name(page):
    return str(page.relative_to(ROOT))


def steps(text):
    found = STEP.finditer(text)
    return [Step(*step.group(*Step._fields)) for step in found if not step["not_run"]]


class Reader:
    """Pastes blocks into one terminal and one Python session, both in `folder`."""

    def __init__(self, folder, url, cleanup):
        self.folder, self.cleanup = folder, cleanup
        self.namespace = {}
        (folder / ".curlrc").write_text("silent\nshow-error\n")
        (folder / ".variables").touch()
        self.env = environment(
            {
                "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
                "TOPSKETCH_URL": url,
                "CURL_HOME": str(folder),
                "no_proxy": "127.0.0.1",
                "COLUMNS": "100",
            }
        )

    def check(self, step):
        printed = getattr(self, step.language)(step.code)
        assert step.shown is None or doctest.OutputChecker().check_output(
            step.shown, printed, doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
        ), f"{step.code}\nprinted:\n{printed}\nbut the page shows:\n{step.shown}"

    def check_eventually(self, step, seconds):
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            with suppress(AssertionError):
                return self.check(step)
            time.sleep(0.3)
        return self.check(step)

    def python(self, code):
        with chdir(self.folder), redirect_stdout(io.StringIO()) as printed:
            exec(code, self.namespace)
        return printed.getvalue()

    def sh(self, code):
        script = f'set -ae\n. "$0/.variables"\n{code}\nexport -p > "$0/.variables"'
        output = self.folder / ".output"
        output.unlink(missing_ok=True)
        # A file, because a job left in the background would hold a pipe open.
        with output.open("wb") as sink:
            shell = subprocess.Popen(
                ["bash", "-c", script, self.folder],
                cwd=self.folder,
                env=self.env,
                stdin=subprocess.DEVNULL,
                stdout=sink,
                stderr=sink,
                start_new_session=True,
            )
        self.cleanup.callback(end_jobs, shell)
        assert shell.wait() == 0, f"{code}\nfailed with:\n{read(output)}"
        return read(output)


def end_jobs(shell):
    with suppress(ProcessLookupError):
        os.killpg(shell.pid, signal.SIGKILL)
    shell.wait()


def names_a_service(text):
    return any(ADDRESS.search(step.code) for step in steps(text))


def follow(text, folder, service=None, patience_seconds=PATIENCE):
    """Run a page's blocks in order, and compare what they print with what the page shows.

    A page that names a service gets `service`, or else a new one.
    """
    with ExitStack() as cleanup:
        # Not left unset: the default address might be a developer's own service.
        url = "the guide names no service"
        if names_a_service(text):
            url = (service or cleanup.enter_context(Service(folder / ".service"))).url
            text = ADDRESS.sub(url.removeprefix("http://"), text)
        reader = Reader(folder, url, cleanup)
        if "localhost:9092" in "".join(step.code for step in steps(text)):
            text = text.replace("localhost:9092", cleanup.enter_context(Noida(folder)).address)
        if "localhost:5432/shop" in "".join(step.code for step in steps(text)):
            server = cleanup.enter_context(Postgres())
            text = text.replace("localhost:5432/shop", f"127.0.0.1:{server.port}/postgres")
            reader.env |= {"PGUSER": "tester", "PGPASSWORD": PASSWORD}
        for step in steps(text):
            reader.check_eventually(step, patience_seconds if step.eventually else 0)


def guide(page):
    text = read(page)
    if page == README:
        access_log = steps(read(ROOT / "docs" / "guides" / "incident.md"))[0]
        text = f"{ORDERS}```python\n{access_log.code}```\n{text}"
    long = LONG.search(text)
    needed = ["bash", *(["curl"] if "curl " in text else [])]
    needed += (long[1] or "").split() if long else []
    missing = [program for program in needed if not shutil.which(program)]
    marks = [
        pytest.mark.skipif(bool(missing) and not REQUIRED, reason=f"needs {', '.join(missing)}")
    ]
    return pytest.param(text, id=page.stem, marks=[*marks, pytest.mark.long] if long else marks)


@pytest.fixture(scope="module")
def shared_service(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("manual")) as service:
        yield service


@pytest.fixture
def empty_service(shared_service):
    with Client(shared_service.url) as client:
        for sketch in client.list():
            client.delete(sketch.name)
    return shared_service


# tests/spark runs the Spark guide.
@pytest.mark.parametrize(
    "text",
    [guide(page) for page in [README, *GUIDES] if steps(read(page)) and page.stem != "spark"],
)
def test_guide_works_as_written(text, tmp_path, request):
    service = request.getfixturevalue("empty_service") if names_a_service(text) else None
    follow(text, tmp_path, service)


@pytest.mark.parametrize(
    "text",
    [
        "```sh\nfalse\ntrue\n```\n",
        "```sh\necho tea\n```\n\n```text\njam\n```\n",
        "```python\nprint('tea')\n```\n\n```text\njam\n```\n",
        "<!-- eventually -->\n```sh\necho tea\n```\n\n```text\njam\n```\n",
    ],
)
def test_a_wrong_guide_fails(text, tmp_path):
    with pytest.raises(AssertionError):
        follow(text, tmp_path, patience_seconds=0.1)


def test_a_block_is_repeated_only_if_it_is_marked(tmp_path):
    right_the_second_time = "```sh\necho >> runs; wc -l < runs\n```\n```text\n2\n```\n"
    follow(f"<!-- eventually -->\n{right_the_second_time}", tmp_path)
    (tmp_path / "runs").unlink()
    with pytest.raises(AssertionError):
        follow(right_the_second_time, tmp_path)


def test_blocks_share_variables_and_files_unless_they_opt_out(tmp_path):
    follow(
        "```sh\nkey=tea\n```\n"
        "<!-- not run: an example -->\n```sh\nkey=jam\n```\n"
        "```sh\necho $key > first\n```\n"
        "```python\nfrom pathlib import Path\n```\n"
        "```python\nPath('first').rename('second')\n```\n",
        tmp_path,
    )
    assert read(tmp_path / "second") == "tea\n"


def prose(page):
    return CODE.sub("", read(page))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def links(page):
    """The file and the anchor of each link that stays within the repository."""
    found = re.findall(r"\]\(([^:)#]*)#?([^:)]*)\)", prose(page))
    return [((page.parent / path).resolve() if path else page, anchor) for path, anchor in found]


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for target, anchor in links(page):
        assert target.exists()
        assert not anchor or anchor in anchors(target), f"{name(target)} has no #{anchor}"


def test_the_readme_leads_to_every_page_for_users():
    assert set(FOR_USERS) - {target for target, _ in links(README)} == {README}


def test_each_block_of_figures_stands_once():
    ends = Counter(re.findall(r"^<!-- /(\w+) -->$", "".join(map(read, PAGES)), re.MULTILINE))
    assert set(ends.values()) == {1}
