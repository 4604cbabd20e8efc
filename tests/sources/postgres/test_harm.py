"""Following a table never stands in the way of the database's own work."""

import signal
from contextlib import closing

import pytest

from tests.sources.postgres.tables import (
    FULL,
    ORDERS,
    PARTITIONED,
    PUBLICATIONS,
    RYE,
    SLOTS,
    one_version,
)
from tests.support.needs import needed
from tests.support.proxy import Proxy
from tests.support.service import eventually

pytestmark = pytest.mark.long

UPDATE = "UPDATE orders SET qty = qty + 1"
GENERATED = "ALTER TABLE orders ADD twice integer GENERATED ALWAYS AS (2 * qty)"
BARE_PARTITION = "CREATE TABLE new PARTITION OF orders FOR VALUES FROM (20) TO (30)"


@pytest.fixture
def version(sql):
    return int(sql("SHOW server_version_num")[0][0]) // 10_000


@pytest.fixture
def can_update(sql):
    def attempt():
        try:
            sql(UPDATE)
        except needed("psycopg").DatabaseError:
            return False
        return True

    return attempt


@pytest.mark.parametrize("is_added_later", [False, True])
def test_stored_generated_column_blocks_no_update(sql, catch_up, matches, is_added_later):
    sql(ORDERS)
    if is_added_later:
        catch_up()
    sql(f"{GENERATED} STORED")
    catch_up()
    sql(UPDATE, "DELETE FROM orders WHERE item = 'jam'")
    catch_up()
    assert matches()


def test_generated_column_is_read_where_postgres_sends_it(sql, catch_up, matches, version):
    sql(ORDERS, f"{GENERATED} STORED")
    if version < 18:
        assert "is generated" in catch_up("--delta", "twice", status=1)
        assert sql(PUBLICATIONS) == []
        return
    catch_up("--delta", "twice")
    sql(UPDATE)
    catch_up("--delta", "twice")
    assert matches("SELECT item, twice FROM orders")


@pytest.mark.parametrize("postgres", [True], indirect=True, ids=["18"])
def test_virtual_column_is_refused_before_anything_is_created(sql, catch_up):
    sql(ORDERS, f"{GENERATED} VIRTUAL")
    said = catch_up(status=1)
    assert '"twice" is virtual' in said
    assert "created" not in said


@pytest.mark.parametrize(
    ("postgres", "table", "harm", "cause", "cure"),
    [
        (True, ORDERS, GENERATED, '"twice"', "ALTER TABLE orders DROP twice"),
        (
            False,
            PARTITIONED,
            f"{BARE_PARTITION}; {RYE}",
            "new has no",
            FULL.replace("orders", "new"),
        ),
        (False, ORDERS, FULL.replace("FULL", "NOTHING"), "orders has no", FULL),
    ],
    indirect=["postgres"],
    ids=["virtual column", "partition", "identity"],
)
def test_publication_that_blocks_writes_is_withdrawn_until_it_is_safe(
    sql, follow, can_update, matches, client, name, table, harm, cause, cure
):
    sql(table)
    reader = follow()
    reader.process.send_signal(signal.SIGSTOP)
    sql(harm)
    assert not can_update()
    reader.process.send_signal(signal.SIGCONT)
    reader.until(can_update)
    reader.until(lambda: "will keep trying" in reader.log)
    assert cause in reader.log.partition("dropped the publication")[2].splitlines()[0]
    assert "is recovering" in client.top(name).warning
    assert sql(SLOTS) == sql(PUBLICATIONS) == []

    sql(cure)
    reader.until(lambda: matches() and client.top(name).warning is None)


def test_run_that_does_not_follow_withdraws_it_too(sql, catch_up, can_update):
    sql(PARTITIONED)
    catch_up()
    sql(BARE_PARTITION, RYE)
    assert "ALTER TABLE public.new REPLICA IDENTITY FULL" in catch_up(status=1)
    assert can_update()


def test_lost_service_delays_neither_a_withdrawal_nor_a_shutdown(own_server, follow, service):
    """Postgres would wait an hour for the reader, and the reader is not getting any answer."""
    server = own_server
    server.settings["wal_sender_timeout"] = "1h"
    with server, Proxy(service.port) as proxy:
        with server.connect() as connection:
            connection.execute(PARTITIONED)
            follow("--url", proxy.url, server=server)
            proxy.cuts = lambda _: True
            connection.execute(UPDATE)
            eventually(lambda: proxy.replies_lost)
            connection.execute(BARE_PARTITION)
            eventually(lambda: not connection.execute(PUBLICATIONS).fetchall(), 20)
        server.stop(seconds=20)


def test_reader_is_never_a_synchronous_standby(own_server, follow, totals):
    """There is no other standby, so a commit that waits for one must go on waiting."""
    with (
        own_server as server,
        server.connect() as connection,
        closing(server.connect()) as committer,
    ):
        connection.execute(f"SET synchronous_commit = local; {ORDERS}")
        reader = follow(server=server)
        connection.execute(UPDATE)
        reader.until(lambda: totals() == {"tea": 6, "jam": 4})
        connection.execute("ALTER SYSTEM SET synchronous_standby_names = '*'")
        connection.execute("SELECT pg_reload_conf()")

        def holds(query, *values):
            states = connection.execute("SELECT sync_state FROM pg_stat_replication").fetchall()
            assert set(states) <= {("async",)}
            return connection.execute(query, values or None).fetchone()[0]

        def commit_waits():
            if not committer.pgconn.is_busy():
                list(iter(committer.pgconn.get_result, None))
                committer.pgconn.send_query(b"UPDATE orders SET memo = 'x' WHERE id = 2")
            committer.pgconn.consume_input()
            return holds("SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep'")

        reader.until(commit_waits)
        connection.execute("UPDATE orders SET qty = 9 WHERE id = 1")
        (end,) = connection.execute("SELECT pg_current_wal_flush_lsn()::text").fetchone()
        advanced = "SELECT confirmed_flush_lsn >= %s::pg_lsn FROM pg_replication_slots"
        reader.until(lambda: holds(advanced, end) and totals() == {"tea": 9, "jam": 4})
        assert holds("SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep'") == 1
        assert reader.log.count("copying") == reader.log.count("following") == 1


def test_copy_gives_way_to_a_statement_that_needs_the_table(
    sql, catch_up, matches, during_the_next_copy
):
    statements = "SET lock_timeout = '60s'", "ALTER TABLE orders ADD paid boolean"
    during_the_next_copy(lambda: sql(*statements), locked=True)
    # So many rows that the copy is still under way when the first of them arrive.
    sql(ORDERS, "INSERT INTO orders (item, qty) SELECT 'rye', 1 FROM generate_series(1, 20000)")
    assert "the copy gave way" in catch_up()
    assert matches()


@pytest.mark.parametrize("cause", ["a bad row", "the sketch is deleted"])
@one_version
def test_reader_that_stops_for_good_leaves_nothing(
    sql, follow, catch_up, matches, client, name, cause
):
    sql(ORDERS)
    reader = follow()
    if cause != "a bad row":
        client.delete(name)
    sql("INSERT INTO orders VALUES (9, NULL, 1)" if cause == "a bad row" else UPDATE)
    assert "dropped the slot and the publication" in reader.failure()
    assert sql(SLOTS) == sql(PUBLICATIONS) == []
    catch_up("--skip-bad")
    assert matches("SELECT item, qty FROM orders WHERE item IS NOT NULL")


@one_version
def test_slot_is_kept_past_a_bad_row_if_no_copy_could_replace_it(sql, follow, client, name):
    sql(ORDERS)
    reader = follow()
    client.update(name, "oat")
    sql("INSERT INTO orders VALUES (9, NULL, 1)")
    assert "Postgres keeps WAL for the slot" in reader.failure()
    assert len(sql(SLOTS)) == 1


@one_version
def test_proxy_that_answers_404_is_an_outage_and_costs_no_slot(sql, follow, relay, matches):
    sql(ORDERS)
    reader = follow("--url", relay.url)
    relay.cues = [404]
    sql(UPDATE)
    reader.until(matches)
    assert "not as topsketch does" in reader.log
    assert reader.log.count("copying") == 1
