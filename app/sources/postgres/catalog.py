"""What the catalog says of a table.

Some statements change what a table holds and leave no rows in the WAL: dropping a partition, or
converting a column. A digest of the table's shape goes with each position, to notice them.

One change goes unnoticed: a partition that is made unlogged and then logged again between two
checks, which are at most 10 s apart. A run with `--drop` then leads to a new copy.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import msgspec

from app.sources.digests import digest
from app.sources.postgres.publication import Publication, publishes_generated_columns
from app.sources.postgres.server import Connection, DivergedError, UnfitError, first_row

_BOOLEAN, _TEXT, _VARCHAR = 16, 25, 1043
_UNPUBLISHED = "the publication of {} was dropped or altered"

# ATTACH PARTITION rewrites the catalog's row for every column. So if one of those rows was written
# by the very command that made the table's type, the table has been a partition from its start.
_RELATIONS = """
WITH RECURSIVE tree (oid, attached) AS (
    SELECT %s::oid, NULL::text
    UNION ALL SELECT inhrelid, pg_inherits.xmin::text FROM pg_inherits JOIN tree ON inhparent = oid
)
SELECT c.oid, attached, format('%%I.%%I', nspname, relname) AS name, relkind AS kind,
    relpersistence = 'p' AS logged, relreplident = 'f' AS is_full, relispartition AS is_partition,
    relfilenode AS file, c.oid > %s AND EXISTS (
        SELECT FROM pg_depend d JOIN pg_attribute a ON a.xmin = d.xmin AND a.cmin = d.cmin
        WHERE classid = 'pg_type'::regclass AND objid = reltype AND deptype = 'i'
            AND attrelid = c.oid AND attnum > 0 AND NOT attisdropped AND d.xmin::text = attached
    ) AS is_new_and_was_never_apart
FROM tree JOIN pg_class c USING (oid) JOIN pg_namespace n ON n.oid = relnamespace ORDER BY c.oid
"""
_COLUMNS = """
SELECT attname AS name, attnum AS number, atttypid AS type, a.xmin::text AS altered,
    attgenerated AS generated, coalesce(nullif(typbasetype, 0), atttypid) AS base
FROM pg_attribute a JOIN pg_type t ON t.oid = atttypid
WHERE attrelid = %s AND attnum > 0 AND NOT attisdropped ORDER BY attnum
"""
_LABELS = "SELECT oid, enumlabel FROM pg_enum WHERE enumtypid = ANY(%s::oid[]) ORDER BY oid"


class Shape(msgspec.Struct, frozen=True, array_like=True):
    """Digests of all that decides what a table's rows mean. It is stored, so only add to its end.

    Partitions and enum labels may be added without harm, so only those with an OID up to `newest`
    are in the digests.
    """

    table: str
    publication: str
    columns: str
    newest: int
    partitions: str
    labels: str
    #: A column was converted only if both of these change. SET DEFAULT changes the first alone, and
    #: VACUUM FULL the second.
    definitions: str
    files: str
    #: Like `columns`, but the same for types that print their values alike.
    printing: str = ""
    #: These tell a publication that was only given to another role from one that was altered.
    membership: int = 0
    owner: int = 0
    #: The names alone of the columns that are read.
    names: str = ""


class _Facts(NamedTuple):
    """Rows of the catalog, as of one instant. `relations` are the table and its partitions."""

    relations: list[Any]
    columns: list[Any]
    labels: list[Any]
    publication: Any

    def shape(self, oid: int, newest: int) -> Shape:
        relations = [relation for relation in self.relations if relation.oid <= newest]
        altered, membership, owner = self.publication or (None, 0, 0)
        printed = [_TEXT if each.base == _VARCHAR else each.base for each in self.columns]
        return Shape(
            digest(oid),
            digest((altered, membership)),
            digest([(column.name, column.number, column.type) for column in self.columns]),
            newest,
            digest([(relation.oid, relation.attached) for relation in relations]),
            digest([label for label in self.labels if label.oid <= newest]),
            digest([column.altered for column in self.columns]),
            digest([relation.file for relation in relations]),
            digest([(column.name, column.number) for column in self.columns], printed),
            membership,
            owner,
            digest([column.name for column in self.columns]),
        )


def qualified(connection: Connection, name: str) -> str:
    """A table's name with its schema, quoted as SQL needs. The table need not exist."""
    query = """
        SELECT coalesce(
            (SELECT format('%%I.%%I', nspname, relname) FROM pg_class c
             JOIN pg_namespace n ON n.oid = relnamespace WHERE c.oid = to_regclass(%s)),
            format('%%I.%%I', coalesce(p[cardinality(p) - 1], current_schema), p[cardinality(p)])
        ) FROM parse_ident(%s) AS p
    """
    return str(first_row(connection, query, name, name)[0])


def oid_of(connection: Connection, name: str) -> int | None:
    oid: int | None = first_row(connection, "SELECT to_regclass(%s)::oid", name)[0]
    return oid


class Table:
    """A table as the catalog describes it.

    `name` is qualified. `used` are the columns that are read, which `RowReader` chooses.
    """

    def __init__(
        self, connection: Connection, name: str, publication: Publication, or_renamed: bool = False
    ) -> None:
        self._connection, self.name, self._publication = connection, name, publication
        oid = oid_of(connection, name) or (publication.table() if or_renamed else None)
        if oid is None:
            raise UnfitError(f"there is no table {name} in the database {connection.info.dbname}.")
        self.oid = oid
        self._columns = connection.execute(_COLUMNS, [oid]).fetchall()
        self.columns: list[str] = [column.name for column in self._columns]
        self.booleans = {column.name for column in self._columns if column.base == _BOOLEAN}
        self.used: Sequence[str] = ()
        #: The OIDs of the table and its partitions, as last seen.
        self.relations: set[int] = set()
        #: What was last seen that needs attention, though the table can still be followed.
        self.warning = ""

    def require_fit(self) -> None:
        """Refuse a table that could not be followed, or that a publication would harm."""
        relations = self._facts().relations
        if cause := _unfit_relation(self.name, relations):
            raise UnfitError(f"{cause}, so it cannot be followed.")
        for column in self._columns:
            if column.generated == "v":
                raise UnfitError(
                    f'the column "{column.name}" is virtual, and Postgres would refuse to update '
                    f"{self.name} once it is published; make the column STORED."
                )
            is_sent = not column.generated or publishes_generated_columns(self._connection)
            if column.name in self.used and not is_sent:
                raise UnfitError(
                    f'the column "{column.name}" is generated, and Postgres sends its changes only '
                    "from version 18; name the columns that it is made from."
                )
        if advice := _identity_advice(self.name, relations):
            raise UnfitError(advice)

    def shape(self, earlier: Shape | None = None) -> Shape:
        """The table's shape now.

        Raises `DivergedError` if its rows may have changed since `earlier` in a way that the stream
        does not show.
        """
        facts = self._facts(earlier)
        if (holder := oid_of(self._connection, self.name)) not in (self.oid, None):
            raise DivergedError(f"{self.name} was replaced by another table")
        if not facts.relations:
            raise DivergedError(f"{self.name} was dropped")
        if earlier:
            if cause := _difference(earlier, facts.shape(self.oid, earlier.newest)):
                raise DivergedError(cause.format(self.name))
            for relation in facts.relations:
                if relation.oid > earlier.newest and not self._came_empty(relation):
                    raise DivergedError(f"{relation.name} was attached, perhaps with rows in it")
        if cause := _unfit_relation(self.name, facts.relations):
            raise DivergedError(cause)
        if not facts.publication:  # From version 18, a stream without one is simply empty.
            raise DivergedError(_UNPUBLISHED.format(self.name))
        self.relations = {relation.oid for relation in facts.relations}
        renamed = f"{self.name} was renamed, and is followed until another table takes its name."
        self.warning = _identity_advice(self.name, facts.relations) if holder else renamed
        return facts.shape(self.oid, max(each.oid for each in [*facts.relations, *facts.labels]))

    def was_rewritten(self, since: Shape) -> bool:
        return self._facts().shape(self.oid, since.newest).files != since.files

    def _facts(self, earlier: Shape | None = None) -> _Facts:
        execute = self._connection.execute
        with self._connection.transaction():
            execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
            columns = [each for each in execute(_COLUMNS, [self.oid]) if each.name in self.used]
            return _Facts(
                execute(_RELATIONS, [self.oid, earlier.newest if earlier else 0]).fetchall(),
                columns,
                execute(_LABELS, [[column.base for column in columns]]).fetchall(),
                self._publication.version(self.oid),
            )

    def _came_empty(self, relation: Any) -> bool:
        """Whether a new partition had no rows when it joined. This needs no rights on it."""
        if relation.is_new_and_was_never_apart or relation.kind == "p":
            return True
        return bool(first_row(self._connection, "SELECT pg_relation_size(%s) = 0", relation.oid)[0])


def _unfit_relation(table: str, relations: list[Any]) -> str | None:
    for relation in relations:
        if relation.kind not in "rp" or not relation.logged:
            return f"{relation.name} is not a logged table"
        if relation.attached and not relation.is_partition:
            return f"{relation.name} inherits from {table}"
    return None


def _identity_advice(table: str, relations: list[Any]) -> str:
    lacking = [each.name for each in relations if each.kind == "r" and not each.is_full]
    statements = " ".join(f"ALTER TABLE {name} REPLICA IDENTITY FULL;" for name in lacking)
    return statements and f"Postgres must log the old rows of {table}. Run: {statements}"


def _difference(then: Shape, now: Shape) -> str | None:
    """Why the shapes differ in a way that matters, if they do, with {} for the table's name."""
    has_new_owner = then.membership == now.membership and then.owner != now.owner
    causes = {
        "{} was replaced by another table": then.table != now.table,
        "a column of {} that is read was dropped, renamed or retyped": (
            then.columns != now.columns and then.printing != now.printing
        ),
        "a partition of {} was dropped, detached or attached": then.partitions != now.partitions,
        _UNPUBLISHED: then.publication != now.publication and not has_new_owner,
        "a value of an enum in {} was renamed": then.labels != now.labels,
        "a column of {} that is read was altered, and the table rewritten": (
            then.definitions != now.definitions and then.files != now.files
        ),
    }
    return next((cause for cause, found in causes.items() if found), None)
