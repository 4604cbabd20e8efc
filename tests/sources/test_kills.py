"""Two readers, the service and the source are killed at random while the input is written.

`TEST_KILLS` is the number of faults for each source, and `TEST_SEED` chooses them.
"""

import itertools
import json
import os
import random
import re
import signal
import time
from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from sketch import Sketch
from sketch.client import Client, ClientError
from tests.sources.readers import Reader
from tests.sources.test_following import LOG, compress, copy_and_truncate, rename
from tests.support.kafka import Noida
from tests.support.postgres import Postgres
from tests.support.service import Service, eventually

KILLS, SEED = int(os.environ.get("TEST_KILLS", "5")), int(os.environ.get("TEST_SEED", "0"))
# The last words of a reader whose service or source was down when it started.
GAVE_UP = re.compile(r"(no answer from|cannot read|Postgres: ).*(?<!again\.)\n.*committed 0 .*\n\Z")

pytestmark = [pytest.mark.long, pytest.mark.timeout(240 + 30 * KILLS)]


def updates(rng, count):
    return [(f"key {rng.randrange(5000)}", rng.randint(-99, 99)) for _ in range(count)]


class File:
    """Its writer stops in the middle of a line. What it suffers is a rotation."""

    def __init__(self, rng, cleanup):
        self._rng, self._written, self._rest = rng, [], "key,delta\n"

    def words(self):
        return str(LOG), "--follow"

    def write(self):
        self._written += (some := updates(self._rng, 20_000))
        text = self._rest + "".join(f'"{key}\n",{delta}\n' for key, delta in some)
        cut = len(text) - self._rng.randrange(20)
        self._append(text[:cut], text[cut:])

    def suffer(self):
        self._append(self._rest, "key,delta\n")
        self._rng.choice([rename, copy_and_truncate, compress])()
        self.write()

    def final(self):
        self._append(self._rest, "")
        return [(f"{key}\n", delta) for key, delta in self._written]

    def _append(self, text, rest):
        with LOG.open("a") as file:
            file.write(text)
        self._rest = rest


class Topic:
    def __init__(self, rng, cleanup):
        self._rng, self._written, self._readers = rng, [], itertools.count()
        self._broker = cleanup.enter_context(Noida(Path.cwd()))
        self._broker.create("events", 3)

    def words(self):
        """A group for each, so that both read every partition and only the positions part them."""
        group = f"group.id=reader-{next(self._readers)}"
        return f"kafka://{self._broker.address}/events", "--kafka-option", group

    def write(self):
        for partition in range(3):
            self._written += (some := updates(self._rng, 1000))
            values = [json.dumps({"key": key, "delta": delta}) for key, delta in some]
            self._broker.produce("events", values, partition)

    def suffer(self):
        self._broker.save()
        self._broker.kill()
        self._broker.start()

    def final(self):
        return self._written


class Table:
    def __init__(self, rng, cleanup):
        self._rng, self._server = rng, cleanup.enter_context(Postgres())
        self._run(
            "CREATE TABLE events (id serial, key text, delta integer)",
            "ALTER TABLE events REPLICA IDENTITY FULL",
        )

    def words(self):
        return self._server.url(), "--table", "events"

    def write(self):
        """One transaction stays open while others commit, so that they interleave in the WAL."""
        a, b, c = (self._rng.randrange(1, 97) for _ in range(3))
        with self._server.connect() as slow, slow.transaction():
            slow.execute(
                f"INSERT INTO events (key, delta) SELECT 'key ' || n * {a} % 5003, n % 199 - {b}"
                " FROM generate_series(1, 10000) AS n"
            )
            self._run(
                f"UPDATE events SET delta = delta + {b}, key = id % 89 WHERE id % 97 = {c}",
                f"DELETE FROM events WHERE id % 7 = {a % 7}",
                "BEGIN; DELETE FROM events WHERE id % 11 = 0; ROLLBACK",
            )

    def suffer(self):
        self._server.kill()
        self._server.start()

    def final(self):
        return self._run("SELECT key, delta FROM events").fetchall()

    def _run(self, *statements):
        with self._server.connect() as connection:
            return [connection.execute(statement) for statement in statements][-1]


@pytest.mark.parametrize("kind", [File, Topic, Table])
def test_sketch_ends_bit_equal_to_the_final_input(kind, tmp_path):
    rng, done = random.Random(SEED), Counter()
    with ExitStack() as cleanup:
        source = kind(rng, cleanup)
        # With small bodies there are many writes, and positions inside transactions.
        limit = {"TOPSKETCH_MAX_BODY_BYTES": "256KiB"}
        service = cleanup.enter_context(Service(tmp_path / "service", env=limit))
        client = cleanup.enter_context(Client(service.url, trust_env=False))
        flags = (
            "--url",
            service.url,
            "--name",
            "all",
            "--memory",
            "180KiB",
            "--name-memory",
            "16KiB",
        )
        source.write()
        readers = [cleanup.enter_context(Reader(*source.words(), *flags)) for _ in range(2)]

        def restart(reader):
            reader.kill()
            reader.start(*source.words(), *flags)

        def wait_for(condition):
            def holds():
                for reader in readers:
                    if reader.process.poll() is not None:
                        # It gives up only on what it has not reached even once.
                        assert GAVE_UP.search(reader.log), reader.log
                        restart(reader)
                with suppress(ClientError):
                    return condition()

            return eventually(holds)

        def kill_service():
            os.kill(service.redis_pid(), signal.SIGKILL)
            service.kill()
            service.start()

        def freeze():
            """It wakes up with a position that is out of date."""
            reader = rng.choice(readers)
            reader.process.send_signal(signal.SIGSTOP)
            time.sleep(rng.uniform(0.5, 2))
            reader.process.send_signal(signal.SIGCONT)

        faults = {
            "first reader": lambda: restart(readers[0]),
            "second reader": lambda: restart(readers[1]),
            "service": kill_service,
            "source": source.suffer,
            "freeze": freeze,
        }
        shuffled = (name for _ in range(KILLS) for name in rng.sample([*faults], len(faults)))
        seen = []
        for name in itertools.islice(shuffled, KILLS):
            source.write()
            # The fault comes while there is work under way.
            wait_for(lambda: [each.position for each in client.sources("all")] != seen)
            source.write()
            time.sleep(rng.uniform(0, 0.6))
            seen[:] = [each.position for each in client.sources("all")]
            faults[name]()
            done[name] += 1

        keys, deltas = zip(*source.final(), strict=True)
        expected = Sketch(**client.describe("all").settings.as_dict())
        expected.update(keys, deltas)
        wait_for(lambda: client.snapshot("all") == expected)
        print(f"{kind.__name__}: {len(keys):,} final rows, bit-equal after {dict(done)}")
