"""The publication, which names the table whose changes Postgres sends.

It can harm the table: Postgres refuses an `UPDATE` or a `DELETE` that a publication could not
describe. So it is created only for a table that is fit for it, and dropped if that changes.
"""

from typing import Any

from app.sources.postgres.server import Connection, first_row

_PUBLISHES_GENERATED_COLUMNS = 18_00_00

# Row filters and column lists came with version 15 of Postgres. Version 2 of topsketch left a
# comment on a publication whose stream it had found to be incomplete.
_COMPLETE = """
SELECT p.xmin::text AS altered, r.oid AS membership, pubowner AS owner
FROM pg_publication p JOIN pg_publication_rel r ON prpubid = p.oid
WHERE pubname = %s AND prrelid = %s AND pubinsert AND pubupdate AND pubdelete AND pubtruncate
    AND NOT pubviaroot AND to_jsonb(r)->>'prqual' IS NULL AND to_jsonb(r)->>'prattrs' IS NULL
    AND coalesce(obj_description(p.oid, 'pg_publication'), '') !~ '^stopped: '
"""
# It reads the catalog alone, so no lock on the table can hold it up.
_BLOCKED = """
WITH RECURSIVE tree (oid, generated) AS (
    SELECT prrelid, to_jsonb(p)->>'pubgencols'
    FROM pg_publication p JOIN pg_publication_rel ON prpubid = p.oid
    WHERE pubname = %s AND (pubupdate OR pubdelete)
    UNION SELECT inhrelid, generated FROM pg_inherits JOIN tree ON inhparent = oid
), leaves AS (
    SELECT format('%%I.%%I', nspname, relname) AS name, relreplident = 'f' OR EXISTS (
        SELECT FROM pg_index WHERE indrelid = c.oid AND indisvalid AND indimmediate
            AND CASE relreplident WHEN 'd' THEN indisprimary WHEN 'i' THEN indisreplident END
    ) AS has_identity, (
        SELECT min(attname::text) FROM pg_attribute
        WHERE attrelid = c.oid AND NOT attisdropped AND attgenerated <> ''
            AND attgenerated::text <> generated
    ) AS unpublished
    FROM tree JOIN pg_class c USING (oid) JOIN pg_namespace n ON n.oid = relnamespace
    WHERE relkind = 'r' AND relpersistence = 'p'
)
SELECT * FROM leaves WHERE NOT has_identity OR unpublished IS NOT NULL LIMIT 1
"""


class Publication:
    """The publication with this `name`, which needs no quoting. It may not exist yet."""

    def __init__(self, connection: Connection, name: str) -> None:
        self._connection, self.name = connection, name

    def exists(self) -> bool:
        query = "SELECT 1 FROM pg_publication WHERE pubname = %s"
        return first_row(self._connection, query, self.name) is not None

    def version(self, table: int) -> Any:
        """A row that changes whenever it does; None unless it has all the changes of `table`."""
        return first_row(self._connection, _COMPLETE, self.name, table)

    def table(self) -> int | None:
        """The OID of the table that it holds."""
        query = """
            SELECT min(prrelid) FROM pg_publication p JOIN pg_publication_rel ON prpubid = p.oid
            WHERE pubname = %s
        """
        oid: int | None = first_row(self._connection, query, self.name)[0]
        return oid

    def create(self, table: str) -> None:
        """Publish partitions under their own names. Through the root, no truncation is sent."""
        stored = " WITH (publish_generated_columns = stored)"
        options = stored if publishes_generated_columns(self._connection) else ""
        self._connection.execute(f"CREATE PUBLICATION {self.name} FOR TABLE {table}{options}")

    def drop(self) -> bool:
        if existed := self.exists():
            self._connection.execute(f"DROP PUBLICATION IF EXISTS {self.name}")
        return existed

    def obstruction(self) -> str | None:
        """Why it makes Postgres refuse updates and deletes, if it does."""
        leaf = first_row(self._connection, _BLOCKED, self.name)
        if leaf is None:
            return None
        if leaf.unpublished is not None:
            return f'{leaf.name} has the generated column "{leaf.unpublished}"'
        return f"{leaf.name} has no replica identity"


def publishes_generated_columns(connection: Connection) -> bool:
    """Whether the server can send stored generated columns. It then demands that it does."""
    return connection.info.server_version >= _PUBLISHES_GENERATED_COLUMNS
