"""`send postgresql://…`, against a real server. `SELECT` says what the sketch must hold."""

import hashlib
import signal
import threading

import pytest

from sketch import Sketch
from tests.sketch.client.relay import PASS
from tests.sources.postgres.tables import FLAGS, FULL, ORDERS, PUBLICATIONS, SLOTS, one_version
from tests.sources.readers import Reader
from tests.support.postgres import PASSWORD

pytestmark = pytest.mark.long


def test_table_is_copied_and_then_followed_through_updates_and_deletes(
    sql, catch_up, totals, client, name
):
    sql(ORDERS)
    said = catch_up()
    assert "created the publication topsketch_" in said
    assert "created the slot topsketch_" in said
    assert totals() == {"tea": 5, "jam": 3}
    sql(
        "INSERT INTO orders (item, qty) VALUES ('rye', 7), ('tea', 1)",
        "UPDATE orders SET item = 'oat', qty = 9 WHERE item = 'rye'",
        "UPDATE orders SET memo = 'not read'",
        "BEGIN; DELETE FROM orders; ROLLBACK",
        "DELETE FROM orders WHERE item = 'jam'",
    )

    assert "committed 5 updates" in catch_up("--table", "public.ORDERS")
    assert totals() == {"tea": 6, "oat": 9}
    (source,) = client.sources(name)
    assert source.source == "postgres:postgres:public.orders"
    assert PASSWORD not in repr(source)


def test_large_value_that_an_update_leaves_alone_is_taken_from_the_old_row(sql, catch_up, matches):
    long = "".join(hashlib.sha256(bytes([number])).hexdigest() for number in range(200))
    sql(ORDERS, f"INSERT INTO orders (item, qty, memo) VALUES ('{long}', 2, '{long}')")
    catch_up()
    sql("UPDATE orders SET qty = qty + 1")
    catch_up()
    assert matches()


@one_version
def test_null_is_a_bad_row_in_the_copy_and_in_the_stream(sql, catch_up, matches):
    sql(ORDERS, "INSERT INTO orders (item, qty) VALUES (NULL, 4)")
    assert 'the row with item=NULL, qty="4"' in catch_up(status=1)
    assert sql(SLOTS) == sql(PUBLICATIONS) == []
    catch_up("--skip-bad")
    sql("UPDATE orders SET item = 'rye' WHERE qty = 4", "UPDATE orders SET qty = NULL WHERE id = 1")

    assert "--skip-bad" in catch_up(status=1)
    assert "left out 2 bad rows" in catch_up("--skip-bad")
    assert matches("SELECT item, qty FROM orders WHERE qty IS NOT NULL")


@one_version
def test_amounts_are_exact_and_rows_move_in_and_out_of_a_condition(sql, catch_up, matches):
    sql(
        "CREATE TABLE orders (item text, qty int, price numeric, paid boolean)",
        FULL,
        "INSERT INTO orders VALUES ('tea', 3, 3002399751580.331, true), ('jam', 7, 0.1, false)",
    )
    flags = "--delta", "qty*price", "--decimals", "3", "--where", "paid=true"
    query = "SELECT item, qty * price FROM orders WHERE paid"
    catch_up(*flags)
    assert matches(query)
    sql("UPDATE orders SET paid = NOT paid")
    catch_up(*flags)
    assert matches(query)


def test_copy_and_stream_spell_every_type_alike(sql, catch_up, matches, client, name):
    values = {
        "a": "true",
        "b": "'192.0.2.1'::inet",
        "c": "'x'::char(3)",
        "d": "'2025-01-02 03:04:05+01'::timestamptz",
        "e": "0.1::float8 + 0.2",
        "f": r"E'tab\t\\N\n\\ é'",
        "g": r"'\x00ff'::bytea",
        "h": "ARRAY['a b', NULL]",
        "i": "''",
        "j": r"""E'\uFEFF"a,\r\n"'""",
    }
    columns = ", ".join(f"{value} AS {column}" for column, value in values.items())
    sql(f"CREATE TABLE orders AS SELECT 1 AS qty, {columns}", FULL)
    flags = "--key", ",".join(values), "--keep-empty"
    catch_up(*flags)
    assert client.top(name)[0].key.startswith("true\t192.0.2.1\tx  \t2025-01-02 02:04:05+00\t")
    sql("DELETE FROM orders", "ALTER ROLE tester SET timezone = 'Asia/Tokyo'")
    catch_up(*flags)
    sql("ALTER ROLE tester RESET timezone")
    assert client.snapshot(name) == Sketch(key_type="text")


@one_version
def test_old_row_leaves_the_pane_of_its_own_time(sql, catch_up, client, name):
    sql(
        "CREATE TABLE orders (item text, qty int, at timestamptz)",
        FULL,
        "INSERT INTO orders VALUES ('tea', 5, '2025-01-01 0:00Z'), ('tea', 2, '2025-01-02 0:00Z')",
    )
    flags = "--time", "at", "--pane", "1d", "--keep", "2"
    catch_up(*flags)
    sql("UPDATE orders SET qty = 1 WHERE qty = 5")
    catch_up(*flags)
    assert [pane.estimate for pane in client.history(name, "tea")] == [1, 2]


def test_large_transaction_resumes_in_its_middle(
    sql, catch_up, matches, relay, client, name, monkeypatch
):
    monkeypatch.setattr("app.sources.target._LARGEST_STEP", 2**13)
    sql(ORDERS)
    catch_up()
    sql("INSERT INTO orders (item, qty) SELECT n % 50, n FROM generate_series(1, 5000) AS n")
    relay.cues = [PASS, PASS, PASS, 500]

    catch_up("--url", relay.url, status=1)
    assert 0 < client.describe(name).updates < 5000
    catch_up()
    assert matches()


def test_writes_during_the_copy_count_once(postgres, sql, catch_up, matches):
    sql(ORDERS, "INSERT INTO orders (item, qty) SELECT n % 50, 1 FROM generate_series(1, 9999) n")
    done = threading.Event()

    def write():
        with postgres.connect() as connection:
            while not done.wait(0.002):
                connection.execute("UPDATE orders SET qty = qty + 1 WHERE id IN (1, 10000)")

    writer = threading.Thread(target=write)
    writer.start()
    try:
        catch_up()
    finally:
        done.set()
        writer.join()
    catch_up()
    assert matches()


@one_version
def test_copy_that_did_not_land_is_made_again(sql, catch_up, matches, relay, client, name):
    sql(ORDERS)
    client.create(name, key_type="text")
    relay.cues = [PASS, 500]
    assert "keeps WAL for the slot" in catch_up("--url", relay.url, status=1)
    sql("DELETE FROM orders WHERE item = 'tea'")

    catch_up()
    assert matches()
    assert len(sql(SLOTS)) == 1


def test_renamed_table_is_not_copied_a_second_time(sql, catch_up, totals):
    sql(ORDERS)
    catch_up()
    sql("ALTER TABLE orders RENAME TO sales", "DELETE FROM sales WHERE item = 'jam'")

    source = catch_up("--table", "sales", status=1).split('"')[1]
    catch_up("--table", "sales", "--source", source)
    assert totals() == {"tea": 5}


def test_rights_that_the_guide_lists_are_enough_but_hidden_rows_are_refused(
    sql, send, postgres, totals
):
    sql(
        f"CREATE ROLE me LOGIN REPLICATION PASSWORD '{PASSWORD}'; {ORDERS}",
        "GRANT CREATE ON DATABASE postgres TO me; GRANT USAGE ON SCHEMA public TO me",
        "ALTER TABLE orders OWNER TO me, ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY",
    )
    words = postgres.url(user="me"), *FLAGS, "--no-follow"
    assert "row-level security" in send(*words).err
    sql("ALTER TABLE orders NO FORCE ROW LEVEL SECURITY")
    assert send(*words).status == 0
    sql("DELETE FROM orders WHERE item = 'jam'")
    assert send(*words).status == 0
    assert totals() == {"tea": 5}
    assert send(*words, "--drop").status == 0


@one_version
def test_slot_that_the_sketch_does_not_know_is_left_alone(sql, catch_up, client, name):
    sql(ORDERS)
    catch_up()
    client.delete(name)
    assert "does not know it" in catch_up(status=1)
    assert len(sql(SLOTS)) == 1


@pytest.mark.parametrize(
    ("table", "refusal"),
    [
        ("SELECT", "there is no table public.orders"),
        ("CREATE TABLE orders (item text, n int)", 'there is no column "qty"'),
        ("CREATE VIEW orders AS SELECT 'tea' AS item, 1 AS qty", "not a logged table"),
        ("CREATE UNLOGGED TABLE orders (item text, qty int)", "not a logged table"),
        (f"{ORDERS}; CREATE TABLE heir () INHERITS (orders)", "inherits from"),
    ],
)
def test_table_that_cannot_be_followed_is_refused(sql, catch_up, table, refusal):
    sql(table)
    assert refusal in catch_up(status=1)
    assert sql(SLOTS) == sql(PUBLICATIONS) == []


def test_wrong_replica_identity_gets_the_statement_that_fixes_it(sql, catch_up, totals):
    sql('CREATE TABLE "Odd %s; name" AS SELECT \'tea\' AS item, 2 AS "Q%s"')
    flags = "--table", '"Odd %s; name"', "--delta", "Q%s"
    sql(catch_up(*flags, status=1).partition("Run: ")[2].splitlines()[0])
    catch_up(*flags)
    assert totals() == {"tea": 2}


def test_wrong_wal_level_gets_the_statement_that_fixes_it(own_server, send):
    server = own_server
    del server.settings["wal_level"]
    with server:
        with server.connect() as connection:
            connection.execute(ORDERS)
            said = send(server.url(), *FLAGS).err
            connection.execute(said.partition("restart the server: ")[2].splitlines()[0])
        server.stop()
        server.start()
        assert send(server.url(), *FLAGS, "--no-follow").status == 0


@pytest.mark.parametrize("password", ["wrong-secret", "se@cret", "se/cret", "se%cret", "se cret?x"])
@one_version
def test_password_is_never_shown(send, postgres, password):
    result = send(postgres.url(password=password), *FLAGS)
    assert result.status == 1
    assert "cret" not in result.err


def test_idle_table_holds_no_wal_and_its_reader_outlasts_a_restart(
    own_server, send, client, name, totals
):
    with own_server as server:
        with server.connect() as connection:
            connection.execute(ORDERS)
        with Reader(server.url(), "--name", name, *FLAGS) as reader:
            reader.until(lambda: "following public.orders" in reader.log)
            assert "stop it first" in send(server.url(), *FLAGS, "--drop").err
            server.stop()
            server.start()
            with server.connect() as connection:
                connection.execute("DELETE FROM orders WHERE item = 'jam'")
                reader.until(lambda: totals() == {"tea": 5})
                connection.execute("CREATE TABLE busy AS SELECT generate_series(1, 99999)")
                (end,) = connection.execute("SELECT pg_current_wal_lsn()::text").fetchone()
                passed = "SELECT confirmed_flush_lsn >= %s::pg_lsn FROM pg_replication_slots"
                reader.until(lambda: connection.execute(passed, [end]).fetchone()[0])
            reader.process.terminate()
            assert reader.process.wait(60) == -signal.SIGTERM
            assert "Postgres keeps WAL for the slot" in reader.log


@pytest.mark.parametrize("text", ["\ufeffa", "\\.", '"', "a\r\nb", "NULL"])
@one_version
def test_first_value_of_a_copy_is_read_as_it_is(sql, send, postgres, totals, text):
    sql(f"CREATE TABLE orders AS SELECT '{text}' AS item UNION ALL SELECT NULL", FULL)
    assert "1 bad row" in send(postgres.url(), "--no-follow", *FLAGS[:4], "--skip-bad").err
    assert totals() == {text: 1}
