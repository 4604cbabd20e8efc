"""What the stream cannot tell is made up for by a new copy, and nothing else leads to one."""

import signal

import pytest

from sketch import WindowedSketch
from tests.sketch.client.relay import PASS
from tests.sources.postgres.tables import (
    ATTACH,
    ENUM,
    FLAGS,
    FULL,
    NEW_PARTITION,
    ORDERS,
    PARTITIONED,
    PUBLICATIONS,
    RYE,
    SLOTS,
    UNATTACHED,
    one_version,
)
from tests.sources.readers import Reader
from tests.support.postgres import PASSWORD, Postgres

pytestmark = pytest.mark.long

COPYING = "copying public.orders"
SWAP = """
CREATE TABLE next (LIKE orders); ALTER TABLE next REPLICA IDENTITY FULL;
INSERT INTO next (id, item, qty) VALUES (1, 'oat', 8);
ALTER TABLE orders RENAME TO old; ALTER TABLE next RENAME TO orders
"""
VARCHAR = ORDERS.replace("item text", "item varchar(9)")
HARMLESS = {
    "other columns": (ORDERS, "ALTER TABLE orders DROP id, ADD paid boolean DEFAULT true"),
    "a default": (ORDERS, "ALTER TABLE orders ALTER qty SET DEFAULT 1"),
    "a new label": (ENUM, "ALTER TYPE good ADD VALUE 'rye'"),
    "vacuum": (ORDERS, "VACUUM FULL orders"),
    "varchar to text": (VARCHAR, "ALTER TABLE orders ALTER item TYPE text"),
    "a longer varchar": (VARCHAR, "ALTER TABLE orders ALTER item TYPE varchar(20)"),
    "a new owner": (
        ORDERS,
        "ALTER TABLE orders OWNER TO pg_monitor",
        "ALTER PUBLICATION {slot} OWNER TO pg_monitor",
    ),
    "a new partition": (PARTITIONED, NEW_PARTITION, RYE, "UPDATE orders SET id = 22 WHERE id = 1"),
    "a new partition, filled at once": (PARTITIONED, f"{NEW_PARTITION}; {RYE}"),
    "an empty one attached": (PARTITIONED, UNATTACHED, ATTACH),
}
DIVERGING = {
    "was truncated": (ORDERS, "TRUNCATE orders", "INSERT INTO orders VALUES (1, 'rye', 2)"),
    "orders was truncated": (PARTITIONED, "TRUNCATE high"),
    "was replaced": (ORDERS, "DROP TABLE orders", ORDERS.replace("tea", "oat")),
    "by another table": (ORDERS, SWAP),
    "retyped": (ORDERS, "ALTER TABLE orders ALTER qty TYPE numeric USING qty + 1"),
    "the table rewritten": (ORDERS, "ALTER TABLE orders ALTER qty TYPE integer USING 2 * qty"),
    "and the table": (VARCHAR, "ALTER TABLE orders ALTER item TYPE text USING upper(item)"),
    "dropped, renamed": (ORDERS, "ALTER TABLE orders DROP qty, ADD qty integer DEFAULT 1"),
    'the column "qty"': (
        ORDERS,
        "ALTER TABLE orders RENAME qty TO n; DELETE FROM orders WHERE n = 5",
        "ALTER TABLE orders RENAME n TO qty",
    ),
    "enum": (ENUM, "ALTER TYPE good RENAME VALUE 'tea' TO 'chai'"),
    "was not FULL": (ORDERS, FULL.replace("FULL", "DEFAULT"), "UPDATE orders SET qty = 1", FULL),
    "detached": (PARTITIONED, "ALTER TABLE orders DETACH PARTITION high"),
    "a partition of": (PARTITIONED, NEW_PARTITION, RYE, "DROP TABLE new"),
    "was attached": (PARTITIONED, UNATTACHED, RYE, ATTACH),
    "perhaps with rows": (PARTITIONED, f"{UNATTACHED}; {RYE}; {ATTACH}", "UPDATE new SET qty = 4"),
    "with rows in it": (PARTITIONED, f"BEGIN; {UNATTACHED}; SAVEPOINT s; {RYE}; {ATTACH}; COMMIT"),
    "the publication": (ORDERS, "ALTER PUBLICATION {slot} SET (publish = 'insert')"),
    "dropped or altered": (ORDERS, "DROP PUBLICATION {slot}", "UPDATE orders SET qty = 1"),
    "lost its WAL": (ORDERS, "SELECT pg_drop_replication_slot('{slot}')", "DELETE FROM orders"),
    "the sketch only at": (
        ORDERS,
        "DELETE FROM orders WHERE qty = 5",
        "SELECT pg_replication_slot_advance('{slot}', pg_current_wal_lsn())",
    ),
}
SELECT = "SELECT item::text, qty FROM orders"


@pytest.fixture
def undergo(sql, catch_up):
    """Count a table, and then run statements on it."""

    def run(table, *statements, flags=()):
        sql(table)
        catch_up(*flags)
        ((slot,),) = sql(SLOTS)
        sql(*(statement.format(slot=slot) for statement in statements))

    return run


@pytest.mark.parametrize("change", HARMLESS)
def test_harmless_change_needs_no_copy(sql, undergo, catch_up, matches, change):
    undergo(*HARMLESS[change])
    assert COPYING not in catch_up()
    sql("UPDATE orders SET qty = qty + 1")
    assert COPYING not in catch_up()
    assert matches(SELECT)


@pytest.mark.parametrize("cause", DIVERGING)
def test_table_is_copied_again_and_then_followed(
    sql, undergo, catch_up, matches, client, name, cause
):
    undergo(*DIVERGING[cause])
    assert cause in catch_up().partition(COPYING)[0]
    assert matches(SELECT)
    sql("UPDATE orders SET qty = qty + 1")
    assert COPYING not in catch_up()
    assert matches(SELECT)
    assert client.top(name).warning is None
    assert len(sql(SLOTS)) == len(sql(PUBLICATIONS)) == 1


def test_partition_of_another_role_needs_no_copy(sql, send, postgres, matches):
    sql(
        f"CREATE ROLE reader LOGIN REPLICATION PASSWORD '{PASSWORD}'; {PARTITIONED}",
        "GRANT CREATE ON DATABASE postgres TO reader; GRANT USAGE ON SCHEMA public TO reader",
        "ALTER TABLE orders OWNER TO reader",
    )
    words = postgres.url(user="reader"), *FLAGS, "--no-follow"
    assert send(*words).status == 0
    sql(NEW_PARTITION, RYE)
    assert send(*words).err.startswith("topsketch: committed 1 update")
    assert matches()


@one_version
def test_old_answer_is_served_with_a_warning_until_the_swap(
    undergo, catch_up, relay, client, name, totals
):
    def look():
        seen.append((totals(), client.top(name).warning))

    undergo(*DIVERGING["was truncated"])
    seen, relay.cues = [], [look] * 9
    catch_up("--url", relay.url)

    old, new = {"tea": 5, "jam": 3}, {"rye": 2}
    during = [(answer, warning) for answer, warning in seen if warning]
    assert all(answer in (old, new) for answer, _ in seen)
    assert during and all(answer == old for answer, _ in during)
    assert "is recovering (public.orders was truncated)" in during[0][1]
    assert (totals(), client.top(name).warning) == (new, None)


@pytest.mark.parametrize("writes", range(4))
@one_version
def test_failure_at_any_write_of_a_new_copy_is_made_good(undergo, catch_up, relay, matches, writes):
    undergo(*DIVERGING["was truncated"])
    relay.cues = [*[PASS] * writes, 500]
    catch_up("--url", relay.url, status=1)
    catch_up()
    assert matches()


@one_version
def test_window_by_event_time_is_copied_again(sql, undergo, catch_up, client, name):
    flags = "--time", "at", "--pane", "1d", "--keep", "3"
    rows = "INSERT INTO orders VALUES ('tea', 5, '2025-01-01Z'), ('{}', 2, '2025-01-02Z')"
    table = (
        f"CREATE TABLE orders (item text, qty int, at timestamptz); {FULL}; {rows.format('jam')}"
    )
    undergo(table, "TRUNCATE orders", rows.format("rye"), flags=flags)
    catch_up(*flags)

    found = client.snapshot(name)
    expected = WindowedSketch.of(found.settings, found.window)
    expected.update(*zip(*sql("SELECT * FROM orders"), strict=True))
    assert found == expected


@pytest.mark.parametrize("obstacle", ["--no-recopy", "others may have written", "by arrival"])
@one_version
def test_it_stops_where_a_copy_is_not_wanted_and_holds_nothing(
    sql, undergo, catch_up, matches, client, name, totals, obstacle
):
    flags = {"--no-recopy": ["--no-recopy"], "by arrival": ["--pane", "1d"]}.get(obstacle, [])
    undergo(*DIVERGING["was truncated"], flags=flags)
    if obstacle == "others may have written":
        client.update(name, "oat")
    before = totals()

    for _ in range(2):
        said = catch_up(*flags, status=1)
        assert "was truncated, so the sketch no longer matches" in said
        assert obstacle in said
    assert totals() == before
    assert "has stopped (public.orders was truncated" in client.top(name).warning
    assert sql(SLOTS) == sql(PUBLICATIONS) == []

    if obstacle != "--no-recopy":
        client.delete(name)
    catch_up()
    assert matches()


@one_version
def test_write_of_another_during_the_copy_is_not_wiped_out(
    undergo, catch_up, during_the_next_copy, client, name, totals
):
    undergo(*DIVERGING["was truncated"])
    during_the_next_copy(lambda: client.update(name, "oat"))
    assert "others may have written" in catch_up(status=1)
    assert totals() == {"tea": 5, "jam": 3, "oat": 1}


@one_version
def test_numbered_column_that_has_become_another_is_not_copied(undergo, catch_up):
    flags = "--key", "2", "--delta", "qty"
    undergo(ORDERS, "ALTER TABLE orders DROP item", flags=flags)
    assert "other columns" in catch_up(*flags, status=1)


@one_version
def test_another_table_under_the_same_source_is_refused(sql, undergo, catch_up, client, name):
    flags = "--source", "shop"
    undergo(ORDERS, "CREATE TABLE sales AS TABLE orders", flags=flags)
    assert "counted from another table" in catch_up(*flags, "--table", "sales", status=1)
    assert client.top(name).warning is None
    assert COPYING not in catch_up(*flags)


def test_second_server_is_refused_unless_it_is_a_restored_dump(
    undergo, catch_up, send, postgres, totals
):
    undergo(ORDERS, "DELETE FROM orders WHERE qty = 5")
    with Postgres(newest=True) as second, second.connect() as connection:
        connection.execute(ORDERS)
        assert "another table or server" in send(second.url(), *FLAGS, "--no-follow").err
        connection.execute("DROP TABLE orders")
        dump = postgres.run("pg_dump", "--clean", "--if-exists", capture_output=True).stdout
        second.run("psql", "-q", input=dump, capture_output=True)
        assert "restored from a back-up" in send(second.url(), *FLAGS, "--no-follow").err
    assert totals() == {"jam": 3}


def test_localhost_of_another_machine_is_another_server(send, totals, monkeypatch):
    """A new copy from each would wipe out the other's, again and again."""
    first, second = Postgres(), Postgres()
    with first, first.connect() as connection:
        connection.execute(ORDERS)
        assert send(first.url(), *FLAGS, "--no-follow").status == 0
    second.port = first.port
    monkeypatch.setattr("socket.gethostname", lambda: "another")
    with second, second.connect() as connection:
        connection.execute(ORDERS.replace("tea", "oat"))
        assert "another table or server" in send(second.url(), *FLAGS, "--no-follow").err
    assert totals() == {"tea": 5, "jam": 3}


def test_publication_dropped_just_before_a_copy_is_noticed(sql, catch_up, matches, monkeypatch):
    """PostgreSQL 18 streams from a publication that does not exist, and sends nothing."""
    from app.sources.postgres.publication import Publication

    create = Publication.create
    monkeypatch.setattr(Publication, "create", lambda *_: setattr(Publication, "create", create))
    sql(ORDERS)
    catch_up()
    sql("UPDATE orders SET qty = qty + 1")
    catch_up()
    assert matches()


@one_version
def test_reader_that_takes_over_does_not_copy_for_a_withdrawal_that_is_past(
    sql, follow, postgres, name, matches
):
    sql(ORDERS)
    first = follow()
    with Reader(postgres.url(), "--name", name, *FLAGS) as second:
        second.until(lambda: "waiting" in second.log)
        first.process.send_signal(signal.SIGSTOP)
        sql(FULL.replace("FULL", "NOTHING"))
        second.until(lambda: "dropped the publication" in second.log)
        sql(FULL)
        first.process.send_signal(signal.SIGCONT)
        first.until(lambda: first.log.count("following") == 2)
        first.kill()
        sql("UPDATE orders SET qty = qty + 1")
        second.until(matches)
    assert COPYING not in second.log


@one_version
def test_groups_are_copied_again(sql, undergo, catch_up, client, name):
    def groups():
        found = client.groups(name).items()
        return {group: {item.key: item.estimate for item in top} for group, top in found}

    undergo(f"{ORDERS}; UPDATE orders SET memo = 'old'", "SELECT", flags=("--by", "memo"))
    sql("UPDATE orders SET memo = 'new' WHERE item = 'jam'")
    catch_up("--by", "memo")
    assert groups() == {"old": {"tea": 5}, "new": {"jam": 3}}
    sql("TRUNCATE orders", "INSERT INTO orders VALUES (1, 'oat', 2, 'new')")
    assert COPYING in catch_up("--by", "memo")
    assert groups() == {"new": {"oat": 2}}


@one_version
def test_restored_sketch_is_copied_again(sql, undergo, catch_up, topsketch, matches, name):
    undergo(ORDERS, "SELECT")
    assert topsketch("backup", name, "-o", "backup").status == 0
    sql("DELETE FROM orders WHERE qty = 5")
    catch_up()
    assert topsketch("restore", "backup", "--replace").status == 0

    assert "as after a restore of the sketch" in catch_up()
    assert matches()


@pytest.mark.parametrize("counted", ["INSERT INTO orders VALUES (9, 'oat', 4)", "TRUNCATE orders"])
@pytest.mark.parametrize(
    "later", ["SELECT", "CREATE TABLE busy AS SELECT generate_series(1, 99999)"]
)
def test_server_put_back_to_a_snapshot_of_its_disk_is_copied_again(
    own_server, send, totals, counted, later
):
    """Afterwards its WAL may grow past the position, with no change to the table in it."""

    def run(statement):
        with server.connect() as connection:
            connection.execute(statement)
        return send(server.url(), *FLAGS, "--no-follow").err

    with own_server as server:
        run(ORDERS)
        with server.undone():
            run(counted)
        assert COPYING in run(later)
    assert totals() == {"tea": 5, "jam": 3}


def test_table_rewritten_before_the_copy_reaches_it_is_not_taken_for_empty(
    sql, catch_up, matches, during_the_next_copy
):
    during_the_next_copy(lambda: sql("ALTER TABLE orders ALTER id TYPE bigint"))
    sql(ORDERS)
    assert "was rewritten" in catch_up()
    assert matches()


@one_version
def test_running_reader_waits_for_a_table_that_is_gone(sql, follow, matches, client, name):
    sql(ORDERS)
    reader = follow()
    sql("ALTER TABLE orders RENAME TO sales", "DELETE FROM sales WHERE qty = 5")
    reader.until(lambda: "was renamed" in reader.log and matches("SELECT item, qty FROM sales"))
    sql("DELETE FROM sales; DROP TABLE sales")
    reader.until(lambda: "there is no table" in (client.top(name).warning or ""))
    assert sql(SLOTS) == []
    sql(ORDERS)
    reader.until(lambda: matches() and client.top(name).warning is None)


def test_pause_between_copies_doubles_up_to_a_limit_and_is_forgotten(monkeypatch):
    from app.sources.postgres import backoff

    class Clock:
        now = 0.0

        def monotonic(self):
            return self.now

        def sleep(self, seconds):
            self.now += seconds

    def pause_after_copy(seconds):
        with pauses.attempt():
            clock.sleep(seconds)
        ended = clock.now
        while not pauses.wait(7):
            pass
        return clock.now - ended

    monkeypatch.setattr(backoff, "time", clock := Clock())
    pauses = backoff.Backoff()
    assert [pause_after_copy(0) for _ in range(8)] == [0.25, 0.5, 1, 2, 4, 8, 10, 10]
    assert [pause_after_copy(30) for _ in range(6)] == [30, 60, 120, 240, 300, 300]
    clock.sleep(601)
    assert pause_after_copy(0) == 0.25
