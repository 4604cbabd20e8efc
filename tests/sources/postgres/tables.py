"""The statements that the tests of a table's reader share."""

import pytest

FLAGS = "--table", "orders", "--key", "item", "--delta", "qty"
FULL = "ALTER TABLE orders REPLICA IDENTITY FULL"
ORDERS = f"""
CREATE TABLE orders (id serial PRIMARY KEY, item text, qty integer, memo text); {FULL};
INSERT INTO orders (item, qty) VALUES ('tea', 5), ('jam', 3)
"""
PARTITIONED = """
CREATE TABLE orders (id integer, item text, qty integer) PARTITION BY RANGE (id);
CREATE TABLE low PARTITION OF orders FOR VALUES FROM (0) TO (10);
CREATE TABLE high (qty integer, item text, id integer);
ALTER TABLE orders ATTACH PARTITION high FOR VALUES FROM (10) TO (20);
ALTER TABLE low REPLICA IDENTITY FULL; ALTER TABLE high REPLICA IDENTITY FULL;
INSERT INTO orders VALUES (1, 'tea', 5), (11, 'jam', 3)
"""
NEW_PARTITION = """
CREATE TABLE new PARTITION OF orders FOR VALUES FROM (20) TO (30);
ALTER TABLE new REPLICA IDENTITY FULL
"""
UNATTACHED = "CREATE TABLE new (LIKE orders); ALTER TABLE new REPLICA IDENTITY FULL"
ATTACH = "ALTER TABLE orders ATTACH PARTITION new FOR VALUES FROM (20) TO (30)"
SLOTS = "SELECT slot_name FROM pg_replication_slots WHERE NOT temporary"
CONNECTIONS = "FROM pg_stat_activity WHERE application_name = 'topsketch'"
ENUM = f"CREATE TYPE good AS ENUM ('tea', 'jam'); {ORDERS.replace('item text', 'item good')}"
RYE = "INSERT INTO new VALUES (21, 'rye', 2)"
PUBLICATIONS = "SELECT pubname FROM pg_publication"

# For a test of what the reader decides by itself. All others run on both versions of PostgreSQL.
one_version = pytest.mark.parametrize("postgres", [False], indirect=True, ids=["system's"])
