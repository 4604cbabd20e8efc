"""What any release stored still opens, and programs written against it still run.

The long tests install each release from the project's history. The others need only golden files;
those of Redis and the data folder are in tests/store/test_golden.py.
"""

import fcntl
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

from sketch.client import Client, Move
from sketch.client.summing import SUM_FROM
from tests.compatibility.values import DELTAS, KEYS, sketches, values
from tests.support.redis import RedisServer
from tests.support.service import Service, environment

RELEASES = {"version 1": "0e5f147", "version 2": "7ac9d77"}
HERE = Path(__file__).parent
GOLDEN = HERE.parent / "golden" / "release-1"


@pytest.fixture(scope="module", params=RELEASES.values(), ids=RELEASES)
def release(request, tmp_path_factory):
    """The variables under which Python imports the release in place of this checkout."""
    # The test processes share it, so that its kernels are compiled only once.
    folder = tmp_path_factory.getbasetemp().parent / f"release-{request.param}"
    source = f"git+{HERE.parents[1].as_uri()}@{request.param}"
    with Path(f"{folder}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            install = ["-m", "pip", "install", "--quiet", "--no-deps", "--target", folder, source]
            subprocess.run([sys.executable, *install], check=True)
    variables = {"PYTHONPATH": str(folder)}
    assert python("-P", "-c", "import sketch; print(sketch.__file__)", **variables).startswith(
        str(folder)
    )
    return variables


def python(*arguments, **variables):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.check_output(command, env=environment(variables), text=True)


def check_files(folder):
    for name, sketch in sketches().items():
        assert type(sketch).from_bytes((folder / f"{name}.tsk").read_bytes()) == sketch
    loaded, expected = pickle.loads((folder / "values.pickle").read_bytes()), values()
    assert str(loaded.pop("UpdateError")) == str(expected.pop("UpdateError"))
    assert loaded == expected
    for name, value in loaded.items():
        assert type(value) is type(expected[name])
        assert repr(value) and pickle.loads(pickle.dumps(value)) == value
    assert loaded["Top"].as_json()["items"][0] == loaded["Item"].as_json()
    assert loaded["Sketch"].top() == loaded["WindowedSketch"].top() == loaded["Top"]


def test_golden_snapshots_and_pickles_open():
    check_files(GOLDEN)


def test_a_sketch_with_no_new_setting_is_saved_as_the_release_saved_it():
    for name, sketch in sketches().items():
        assert sketch.to_bytes() == (GOLDEN / f"{name}.tsk").read_bytes()


def test_a_program_for_the_release_runs_on_this_client(tmp_path):
    with Service(tmp_path) as service:
        python(HERE / "program.py", service.url)


@pytest.mark.long
def test_what_the_release_writes_opens(release, tmp_path):
    python(HERE / "values.py", tmp_path, **release)
    check_files(tmp_path)


@pytest.mark.long
def test_the_release_client_works_against_this_service(release, tmp_path):
    with Service(tmp_path) as service:
        python(HERE / "program.py", service.url, **release)
        # It sends UTC with no zone, which a window with one must not take for local time.
        window = {"pane": "1d", "clock": "event", "zone": "Asia/Tokyo"}
        service.http.put("/v1/sketches/tokyo", json={"window": window})
        client = f"sketch.client.Client({service.url!r}, timeout=120, trust_env=False)"
        update = f"import sketch.client; {client}.update('tokyo', [7], 1, ['2024-05-01T16:00Z'])"
        python("-P", "-c", update, **release)
        answer = service.http.get("/v1/sketches/tokyo/top?from=2024-05-02").json()
        assert [item["key"] for item in answer["items"]] == ["7"]


@pytest.mark.long
def test_the_release_data_folder_opens_whole(release, tmp_path):
    with Service(tmp_path, env=release) as old:
        python(HERE / "program.py", old.url, **release)
    with Service(tmp_path) as new, Client(new.url, trust_env=False) as client:
        client.update("plain", KEYS, DELTAS, idempotency_key="once")  # Known, so not counted.
        assert {found.name: client.snapshot(found.name) for found in client.list()} == sketches()
        assert [found.updates for found in client.list()] == [4, 4]


@pytest.mark.long
def test_the_release_and_this_service_share_one_redis(release, tmp_path):
    with (
        RedisServer(tmp_path / "redis") as redis,
        Service(tmp_path / "old", redis_url=redis.url, env=release) as old,
        Service(tmp_path / "new", redis_url=redis.url) as new,
        Client(old.url, trust_env=False) as to_old,
        Client(new.url, trust_env=False) as to_new,
    ):
        for name, maker in ("a", to_old), ("b", to_new):
            maker.create(name, shards=2)
            to_new.update(name, 1, move=Move("log", None, "1"))
            for key, clients in (2, [to_old, to_new]), (3, [to_new, to_old]):
                for client in clients:
                    client.update(name, key, idempotency_key=str(key))
            for client in to_old, to_new:
                assert [item.estimate for item in client.estimate(name, [1, 2, 3])] == [1, 1, 1]
            assert to_old.top(name, max_age="1h") == to_new.top(name)  # As `--watch` asks.
            assert to_new.position(name, "log") == "1"
            for client in to_old, to_new:  # Only the new service takes these as one sum.
                assert client.update(name, [4] * SUM_FROM).accepted == SUM_FROM
            assert to_old.describe(name).updates == 3 + 2 * SUM_FROM
            assert to_old.estimate(name, [4])[0].estimate == 2 * SUM_FROM
