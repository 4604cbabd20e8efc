"""Values that begin with a schema registry's header: a zero, and a schema's id in four bytes."""

from collections.abc import Mapping
from typing import Any

import msgspec
from confluent_kafka.schema_registry import SchemaRegistryClient, SchemaRegistryError
from confluent_kafka.schema_registry.avro import AvroDeserializer

from app.readers import ReadError
from app.sources.errors import OutageError, SourceError

_HEADER_BYTES = 5
_NOT_FOUND, _REFUSED = 404, (401, 403)
_DEFAULTS = {"timeout": 5, "max.retries": 0}  # The source tries again by itself.


class Registry:
    """A schema registry. Any of its client's `options`, and part of `url`, may be a password."""

    def __init__(self, url: str, options: Mapping[str, str]) -> None:
        if not url.startswith(("http://", "https://")):
            raise SourceError("--schema-registry must look like https://HOST:PORT.")
        try:
            self._client = SchemaRegistryClient({**_DEFAULTS, **options, "url": url})
        except (OSError, TypeError, ValueError) as error:
            cause = str(error) if "Unrecognized" in str(error) else type(error).__name__
            raise SourceError(
                f"--schema-registry or a schema.registry option is wrong ({cause})."
            ) from None
        self._deserialize = AvroDeserializer(self._client)
        self._kinds: dict[int, str | None] = {}
        self._connect_schemas: dict[int, dict[str, Any] | None] = {}

    def text(self, value: bytes, *, with_schema: bool) -> bytes:
        """The JSON in `value`, or its plain string. Debezium's events are given their schema."""
        number = int.from_bytes(value[1:_HEADER_BYTES])
        if number not in self._kinds:
            self._look_up(number)
        match self._kinds[number]:
            case None:
                raise ReadError(
                    f"the registry has no schema {number}",
                    "correct --schema-registry, or pass over the message with {skip_bad}",
                )
            case "JSON":
                return value[_HEADER_BYTES:]
            case "PROTOBUF":
                raise SourceError(
                    f"the messages are Protobuf (schema {number}), which cannot be read; "
                    "have them written as Avro or JSON."
                )
        try:
            record = self._deserialize(value)
        except Exception:  # The decoder raises whatever the stray bytes happen to cause.
            raise ReadError(
                f"the message does not fit its Avro schema, number {number}",
                "pass over it with {skip_bad}",
            ) from None
        if isinstance(record, str | bytes):
            return record.encode() if isinstance(record, str) else record
        if with_schema:
            record = {"schema": self._connect_schemas[number], "payload": record}
        return msgspec.json.encode(record)

    def _look_up(self, number: int) -> None:
        """Fetch all that the deserializer will need, so that no outage passes for a bad message."""
        try:
            schema = self._client.get_schema(number)
            waiting = list(schema.references or ())
            while waiting:
                one = waiting.pop()
                found = self._client.get_version(one.subject or "", one.version or 0, True)
                waiting += found.schema.references or ()
        except SchemaRegistryError as error:
            if (status := error.http_status_code) in _REFUSED:
                raise SourceError(
                    f"the schema registry refused the request (HTTP {status}); give the Kafka "
                    "option schema.registry.basic.auth.user.info=USER:PASSWORD."
                ) from None
            if status != _NOT_FOUND:
                raise OutageError(f"the schema registry answered HTTP {status}.") from None
            self._kinds[number] = None
        except Exception as error:  # Its HTTP library differs by release, and may quote the URL.
            raise OutageError(
                f"cannot reach the schema registry ({type(error).__name__})."
            ) from None
        else:
            self._kinds[number] = kind = schema.schema_type or "AVRO"
            if kind == "AVRO":
                self._connect_schemas[number] = _connect_schema(schema.schema_str or "")


def _connect_schema(avro: str) -> dict[str, Any] | None:
    """Which columns of a change event are Debezium's times, as its JSON converter would say it.

    To Avro they are plain integers. The old row's type is spelt out, and the new row's names it.
    """
    try:
        sides = {field["name"]: field["type"] for field in msgspec.json.decode(avro)["fields"]}
        columns = [
            {"field": column["name"], "name": kind["connect.name"]}
            for row in _branches(sides["before"])
            for column in row["fields"]
            for kind in _branches(column["type"])
            if kind.get("connect.name", "").startswith("io.debezium.time.")
        ]
    except (LookupError, TypeError, ValueError):
        return None
    return {"fields": [{"field": side, "fields": columns} for side in ("before", "after")]}


def _branches(kind: object) -> list[dict[str, Any]]:
    """The types of a union that are more than a name."""
    return [one for one in (kind if isinstance(kind, list) else [kind]) if isinstance(one, dict)]
