"""The connection to a topic's brokers, and librdkafka's errors in our terms."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicCollection
from confluent_kafka.admin import AdminClient, ConfigResource  # type: ignore[attr-defined]

from app.sources.errors import OutageError, SourceError

TIMEOUT_SECONDS = 5

_DEFAULTS = {
    "client.id": "topsketch",
    # How soon the partitions of a reader that has died, and new ones, are taken up.
    "session.timeout.ms": "10000",
    "topic.metadata.refresh.interval.ms": "30000",
    "fetch.queue.backoff.ms": "50",
}
_FIXED = {
    "auto.offset.reset": "error",
    "enable.auto.commit": "false",
    "enable.partition.eof": "true",
    "group.protocol": "classic",
    "isolation.level": "read_committed",
    "partition.assignment.strategy": "range",
}


class Brokers:
    """`options` are librdkafka's. The topic can be asked about only while it is `connected`."""

    _admin: AdminClient

    def __init__(self, url: str, options: Mapping[str, str]) -> None:
        self._addresses, _, self.topic = url.removeprefix("kafka://").partition("/")
        if not (self._addresses and self.topic) or any(mark in url for mark in "@?#"):
            raise SourceError(
                "a topic's address must look like kafka://HOST:PORT/TOPIC; "
                "give a user and a password with --kafka-option or --kafka-options."
            )
        if fixed := options.keys() & {*_FIXED, "bootstrap.servers"}:
            raise SourceError(f"the Kafka option {min(fixed)} is set by topsketch; leave it out.")
        self._options = options
        self._last_error = ""

    @contextmanager
    def connected(self, group: str) -> Iterator[Consumer]:
        # librdkafka's log is silenced, since the errors that matter also reach `error_cb`.
        silent = logging.Logger("librdkafka", logging.CRITICAL + 1)
        common: dict[str, Any] = {
            "bootstrap.servers": self._addresses,
            "error_cb": self._note_error,
        }
        settings = {**_DEFAULTS, "group.id": group, **self._options, **common, "logger": silent}
        try:
            self._admin = AdminClient(settings)
            consumer = Consumer(settings | _FIXED)
        except KafkaException as error:
            raise SourceError(
                f"a Kafka option is wrong: {self._redacted(error.args[0])}."
            ) from None
        try:
            yield consumer
        except KafkaException as error:
            self._admin.poll(0)
            cause = self._redacted(error.args[0])
            cause += f" ({self._last_error})" if self._last_error else ""
            where = f'"{self.topic}" at {self._addresses}'
            raise OutageError(f"cannot read {where}: {cause}.") from None
        finally:
            consumer.close()

    def describe(self) -> tuple[str, list[int]]:
        """The topic's id and its partitions."""
        topics = TopicCollection([self.topic])
        found = self._admin.describe_topics(topics, request_timeout=TIMEOUT_SECONDS)
        topic = found[self.topic].result()
        self._admin.poll(0)
        self._last_error = ""
        return str(topic.topic_id), [partition.id for partition in topic.partitions]

    def is_compacted(self) -> bool:
        topic = ConfigResource("topic", self.topic)
        with suppress(KafkaException, KeyError):  # A reader need not have the right to ask.
            found = self._admin.describe_configs([topic], request_timeout=TIMEOUT_SECONDS)
            return "compact" in (found[topic].result()["cleanup.policy"].value or "")
        return False

    def _note_error(self, error: KafkaError) -> None:
        if error.code() != KafkaError._ALL_BROKERS_DOWN:
            self._last_error = self._redacted(error)

    def _redacted(self, error: KafkaError) -> str:
        """The error's message, without the options that it quotes. Any of them may be a secret."""
        message = error.str()
        for value in self._options.values():
            message = message.replace(f'"{value}"', '"…"')
        return message.rstrip(".")
