"""`send kafka://…`, against two brokers that speak Kafka's protocol."""

import json
from pathlib import Path

import pytest

from tests.sources.readers import Reader
from tests.support.kafka import Noida, Tansu

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def noida(tmp_path_factory):
    with Noida(tmp_path_factory.mktemp("noida")) as broker:
        yield broker


@pytest.fixture(scope="module")
def tansu(tmp_path_factory):
    with Tansu(tmp_path_factory.mktemp("tansu")) as broker:
        yield broker


@pytest.fixture
def catch_up(send, name):
    """The topic has the sketch's name."""

    def run(broker, *flags, status=0):
        result = send(f"kafka://{broker.address}/{name}", "--no-follow", *flags)
        assert result.status == status, result.err
        return result.err

    return run


def order(item, qty):
    return json.dumps({"order": {"item": item, "qty": qty}}, indent=1)


ORDERS = "--key", "order.item", "--delta", "order.qty"


def test_every_partition_is_read_from_its_own_position(noida, catch_up, totals, client, name):
    noida.create(name, 3)
    noida.produce(name, [order("tea", 5), None, order("jam", 3)], 0)
    noida.produce(name, [order("tea", -1)], 2)
    catch_up(noida, *ORDERS)
    noida.widen(name, 4)
    noida.produce(name, [order("rye", 2)], 3)
    noida.produce(name, [order("jam", 1)], 0)

    assert "committed 2 updates" in catch_up(noida, *ORDERS)
    assert totals() == {"tea": 4, "jam": 4, "rye": 2}
    assert [(each.source, each.note, each.lag) for each in client.sources(name)] == [
        (f"kafka:{name}:{number}", f"offset {offset}", 0)
        for number, offset in enumerate([4, 0, 1, 1])
    ]


def test_debezium_events_follow_their_table(noida, catch_up, totals, name):
    tea, jam = {"item": "tea", "qty": 5}, {"item": "jam", "qty": 3}
    changes = [("c", None, tea), ("c", None, jam), ("u", tea, tea | {"qty": 2}), ("d", jam, None)]
    events = [json.dumps(dict(zip(["op", "before", "after"], c, strict=True))) for c in changes]
    noida.create(name)
    noida.produce(name, [*events, None])

    catch_up(noida, "--input-format", "debezium", "--key", "item", "--delta", "qty")
    assert totals() == {"tea": 2}


def test_only_committed_records_count_and_markers_are_passed(noida, catch_up, totals, client, name):
    noida.create(name)

    def begin(value):
        """A producer for each: this broker takes one's abort for that of its later records too."""
        producer = noida.driver.Producer(noida.settings | {"transactional.id": value})
        producer.init_transactions(60)
        producer.begin_transaction()
        producer.produce(name, value, partition=0)
        producer.flush(60)
        return producer

    begin("tea").commit_transaction(60)
    begin("aborted").abort_transaction(60)
    producer = begin("open")
    catch_up(noida)
    assert totals() == {"tea": 1}
    assert client.sources(name)[0].note == "offset 4"

    producer.commit_transaction(60)
    catch_up(noida)
    assert totals() == {"tea": 1, "open": 1}


def test_bad_record_is_named_by_its_offset(noida, catch_up, totals, name):
    noida.create(name, 2)
    noida.produce(name, [order("tea", 5)], 1)
    catch_up(noida, *ORDERS)
    noida.produce(name, [None, order("jam", "x"), order("rye", 1)], 1)

    assert "partition 1, offset 2: " in catch_up(noida, *ORDERS, status=1)
    assert "partition 1, offset 2: " in catch_up(noida, *ORDERS, "--skip-bad")
    assert totals() == {"tea": 5, "rye": 1}


@pytest.mark.parametrize(
    ("flags", "first", "second", "expected"),
    [
        (["--skip-bad"], '{"key": "tea"}', "not JSON", {"tea": 1}),
        ([], "tea", '{"key": "jam"}', {"tea": 1, '{"key": "jam"}': 2}),
        (["--key", "1", "--no-header"], "tea;x", "a,b,c;x", {"tea": 1, "a,b,c": 2}),
    ],
)
def test_format_of_the_first_records_holds_after_resuming(
    noida, catch_up, totals, name, flags, first, second, expected
):
    noida.create(name, 2)
    for value, partition in (first, 0), (second, 0), (second, 1):
        noida.produce(name, [value], partition)
        catch_up(noida, *flags)
    assert totals() == expected


def test_offsets_that_retention_overtook_are_an_error(noida, catch_up, totals, client, name):
    noida.create(name)
    noida.produce(name, ["tea"])
    catch_up(noida)
    noida.produce(name, ["lost", "lost", "jam"])
    noida.administer("delete_records", noida.driver.TopicPartition(name, 0, 3))

    assert "offsets 1 to 2 " in catch_up(noida, status=1)
    assert totals() == {"tea": 1}
    client.remove_source(name, f"kafka:{name}:0")
    catch_up(noida)
    assert totals() == {"tea": 1, "jam": 1}


@pytest.mark.parametrize(("kind", "records"), [("tansu", 5), ("noida", 1)])
def test_topic_created_again_is_an_error(request, catch_up, totals, name, kind, records):
    """It is told by its id, or on a broker that has none, by being shorter."""
    broker = request.getfixturevalue(kind)
    broker.create(name)
    broker.produce(name, ["tea"] * 3)
    catch_up(broker)
    broker.administer("delete_topics", name)
    assert "Unknown topic" in catch_up(broker, status=1)
    broker.create(name)
    broker.produce(name, ["jam"] * records)

    assert "is not the topic that was counted" in catch_up(broker, status=1)
    assert totals() == {"tea": 3}


def test_options_reach_the_client_and_their_values_are_never_shown(noida, catch_up, name):
    noida.create(name)
    Path("kafka.conf").write_text("# Ours\nsasl.password = secret\nsecurity.protocol=secret\n")
    said = catch_up(noida, "--kafka-options", "kafka.conf", status=1)
    assert "security.protocol" in said
    said += catch_up(
        noida, "--kafka-options", "kafka.conf", "--kafka-option", "security.protocol=plaintext"
    )
    said += catch_up(noida, "--kafka-option", "secret", status=1)
    said += catch_up(noida, "--kafka-option", "isolation.level=secret", status=1)
    assert "secret" not in said


def test_copies_share_the_partitions_and_take_over_those_of_one_that_dies(
    tansu, send, totals, name
):
    tansu.create(name, 4)
    words = f"kafka://{tansu.address}/{name}", "--name", name, *QUICK

    def partitions(reader):
        return reader.log.rpartition("partitions: ")[2].partition(".")[0].split(", ")

    with Reader(*words) as first, Reader(*words) as second:
        first.until(lambda: sorted(partitions(first) + partitions(second)) == list("0123"))
        for partition in range(4):
            tansu.produce(name, ["tea"], partition)
        second.until(lambda: "created" in first.log + second.log and totals() == {"tea": 4})
        first.kill()
        for partition in range(4):
            tansu.produce(name, ["jam"], partition)
        second.until(lambda: totals() == {"tea": 4, "jam": 4})


QUICK = "--kafka-option", "session.timeout.ms=6000", "--kafka-option", "heartbeat.interval.ms=500"
