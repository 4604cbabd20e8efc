"""A Kafka topic. Each partition is a source, whose position is the offset of its next record.

Two losses cannot be seen: messages that were compacted away, and a lost end of a partition that has
since grown back.
"""

import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, cast
from urllib.parse import urlsplit

import msgspec
from confluent_kafka import (
    OFFSET_BEGINNING,
    Consumer,
    KafkaError,
    KafkaException,
    Message,
    TopicPartition,
)

from app.sources.backlog import backlog_warning, is_backlog
from app.sources.digests import digest, machine_if_local
from app.sources.errors import SourceError
from app.sources.kafka.brokers import TIMEOUT_SECONDS, Brokers
from app.sources.kafka.messages import TIMESTAMP, MessageReader
from app.sources.kafka.start import Start
from app.sources.loop import Reader
from app.sources.replays import Events, StoredHistory
from app.sources.target import GATHER_SECONDS, Target

if TYPE_CHECKING:
    from app.sources.kafka.registry import Registry

_RECORD_BYTES = 16  # What a record costs besides its value.


class Offset(msgspec.Struct, frozen=True, omit_defaults=True, tag="kafka/1"):
    """A place in one partition: `next` is the offset of the first record that is not counted."""

    #: A topic that is deleted and created again gets another id.
    topic_id: str
    next: int
    #: The format of the first values. Detected anew, it would depend on where a reader resumes.
    format_options: dict[str, str] = msgspec.field(default_factory=dict, name="spelling")
    #: How many partitions `--start` was for. Those added since are read from their beginning.
    started: int = 0
    #: For Debezium's events, what those before `next` have shown.
    events: Events | None = None


@dataclass
class _Partition:
    """The records up to `next` have been received, and those in `messages` are not counted yet."""

    number: int
    source: str
    next: int
    history: StoredHistory
    messages: list[Message] = field(default_factory=list)
    #: Where the end was when it was last reached, and when it was last counted up to.
    end: int | None = None
    counted_end: int | None = None


class Topic(Reader):
    """Readers that follow it share its partitions, as members of one consumer group."""

    _target: Target
    _consumer: Consumer
    _topic_id: str
    _message_reader: MessageReader
    _start: Start
    _started: int

    def __init__(
        self,
        url: str,
        options: Mapping[str, str],
        source: str | None,
        follows: bool,
        service: str,
        *,
        start: str | None = None,
        registry: "Registry | None" = None,
    ) -> None:
        self.follows, self._brokers = follows, Brokers(url, options)
        self._topic = self._brokers.topic
        self._when, self._registry = start, registry
        self._source = source or f"kafka:{self._topic}"
        # Readers that feed different services must not share a group, or each would get a part.
        self._service = service.rstrip("/"), machine_if_local(urlsplit(service).hostname)
        self._partitions: dict[int, _Partition] = {}
        self._warned: set[str] = set()

    def run(self, target: Target) -> None:
        self._target, self._start = target, Start(self._when, target.options.zone)
        group = f"topsketch-{target.name}-{digest(self._service, self._source)}"
        with self._brokers.connected(group) as self._consumer, ExitStack() as at_end:
            at_end.callback(self._revoke)
            self._topic_id, numbers = self._brokers.describe()
            target.started = True
            self._started = len(numbers) * self._start.skips
            if target.options.format == "debezium" and self._brokers.is_compacted():
                self._warn(
                    f'warning: "{self._topic}" is compacted, which removes change events, so the '
                    "totals may not be the table's; set the topic's cleanup.policy to delete."
                )
            if self.follows:
                self._consumer.subscribe(
                    [self._topic], on_assign=self._assign, on_revoke=self._revoke
                )
            else:
                self._assign(self._consumer, [TopicPartition(self._topic, n) for n in numbers])
            while self.follows or self._partitions:
                self._gather()
                self._send()

    def _assign(self, consumer: Consumer, assigned: list[TopicPartition]) -> None:
        self._revoke()
        places = self._target.places(Offset)
        others = [places[name] for name in places if name.rpartition(":")[0] == self._source]
        self._started = max((one.started for one in others), default=self._started)
        for one in assigned:
            source = f"{self._source}:{one.partition}"
            stored = self._target.position(source, Offset)
            if stored and stored.topic_id != self._topic_id:
                raise self._another_topic()
            if stored:
                one.offset = stored.next
            elif one.partition < self._started:
                one.offset = self._start.offset(consumer, self._topic, one.partition)
            else:
                one.offset = OFFSET_BEGINNING
                self._warn_if_events_expired(one)
            history = StoredHistory(stored.events if stored else None, in_order=True)
            self._partitions[one.partition] = _Partition(one.partition, source, one.offset, history)
        format_options = next((one.format_options for one in others if one.format_options), {})
        self._message_reader = MessageReader(self._target, self._registry, format_options)
        consumer.assign(assigned)
        if self.follows:
            numbers = ", ".join(map(str, sorted(self._partitions))) or "none"
            self._target.progress.say(f'following "{self._topic}"; partitions: {numbers}.')

    def _warn_if_events_expired(self, partition: TopicPartition) -> None:
        is_events = self._target.options.format == "debezium"
        if is_events and self._consumer.get_watermark_offsets(partition, TIMEOUT_SECONDS)[0] > 0:
            self._warn(
                f'warning: the first events of "{self._topic}" have expired, so the totals are '
                "only what has changed since; have the connector write a snapshot to a new topic."
            )

    def _revoke(self, *_: object) -> None:
        """Give the partitions up, and drop what was not sent. Their next reader will read it."""
        for partition in self._partitions.values():
            self._target.release(partition.source)
        self._partitions.clear()

    def _gather(self) -> None:
        bytes_left, deadline = self._target.step_bytes, time.monotonic() + GATHER_SECONDS
        while bytes_left > 0 and (wait := deadline - time.monotonic()) > 0:
            if (message := self._consumer.poll(wait)) is None:
                break
            partition = self._partitions.get(cast(int, message.partition()))
            offset = cast(int, message.offset())
            if error := message.error():
                self._on_event(error, partition, offset)
            elif partition and offset >= partition.next:
                partition.messages.append(message)
                partition.next = offset + 1
                bytes_left -= (
                    _RECORD_BYTES + len(message.value() or b"") + len(message.key() or b"")
                )

    def _on_event(self, error: KafkaError, partition: _Partition | None, offset: int) -> None:
        if error.code() == KafkaError._PARTITION_EOF:
            if partition:  # Transaction markers and aborted records have offsets too.
                partition.end = partition.next = max(partition.next, offset)
        elif error.code() == KafkaError._AUTO_OFFSET_RESET and partition and partition.next >= 0:
            self._require_same_topic()
            self._skip_expired(partition)
        else:
            raise KafkaException(error)

    def _send(self) -> None:
        due = [
            partition
            for partition in self._partitions.values()
            if partition.messages
            or partition.end != partition.counted_end
            or (partition.next >= 0 and self._target.is_due(partition.source))
        ]
        if due:
            self._require_same_topic()
        # Records first: a bad one must not find a sketch already created for an idle partition.
        for partition in sorted(due, key=lambda partition: not partition.messages):
            topic_partition = TopicPartition(self._topic, partition.number, partition.next)
            _, end = self._consumer.get_watermark_offsets(topic_partition, cached=True)
            lag = max(end - partition.next, 0) if end >= 0 else None
            messages, history, reader = partition.messages, partition.history, self._message_reader
            chunk = reader.read(messages, history) if messages else None
            written = messages[0].timestamp()[1] if messages else -1
            if written >= 0 and is_backlog(self._target, written):
                self._warn(backlog_warning(f'the messages in "{self._topic}"', TIMESTAMP))
            at = Offset(
                self._topic_id,
                partition.next,
                reader.format_options,
                self._started,
                history.stored(),
            )
            self._target.move(partition.source, at, chunk, f"offset {at.next:,}", lag, "records")
            partition.messages, partition.counted_end = [], partition.end
            if self.follows:
                with suppress(KafkaException):  # Only for those who watch the group's lag.
                    self._consumer.commit(offsets=[topic_partition], asynchronous=True)
            elif partition.end is not None:
                del self._partitions[partition.number]

    def _require_same_topic(self) -> None:
        if self._brokers.describe()[0] != self._topic_id:
            raise self._another_topic()

    def _skip_expired(self, partition: _Partition) -> None:
        topic_partition = TopicPartition(self._topic, partition.number)
        low, _ = self._consumer.get_watermark_offsets(topic_partition, TIMEOUT_SECONDS)
        if partition.next >= low:  # It was beyond the end, even if that has overtaken it since.
            raise self._another_topic()
        loss = (
            f'offsets {partition.next} to {low - 1} of "{self._topic}", partition '
            f"{partition.number}, were deleted before they were counted."
        )
        if self._when is None:
            raise SourceError(f"{loss} To go on without them, add --start beginning.")
        self._target.note_loss(partition.source, loss)
        partition.next = low
        self._consumer.assign(
            [TopicPartition(self._topic, one.number, one.next) for one in self._partitions.values()]
        )

    def _warn(self, warning: str) -> None:
        if warning not in self._warned:
            self._warned.add(warning)
            self._target.progress.say(warning)

    def _another_topic(self) -> SourceError:
        return SourceError(
            f'"{self._topic}" is not the topic that was counted as the source "{self._source}": it '
            "was created again, has lost its end, or is in another cluster. To count all of it as "
            "well, give it another --source."
        )
