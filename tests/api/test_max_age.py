"""Answers that may be old, and say how old."""

import asyncio
from datetime import timedelta

import pytest

from app.api import reuse
from sketch.client import Client
from tests.api.test_gauges import gauges
from tests.api.wire import name_of, ok, refusal, totals
from tests.support.service import eventually

DAYS = {"pane": "1d", "keep": 4, "clock": "event"}


def add(http, path, delta):
    ok(http.post(f"{path}/updates", json={"key": 7, "delta": delta}))


def test_only_a_query_that_allows_it_gets_an_old_answer(http, create):
    path = create()
    add(http, path, 1)
    assert ok(http.get(f"{path}/top?max_age=1h"))["age"] == 0
    add(http, path, 1)
    old = http.get(f"{path}/top?max_age=7200")
    assert totals(old) == [("7", 1)] and 0 < ok(old)["age"] < 3600
    fresh = http.get(f"{path}/top")
    assert totals(fresh) == [("7", 2)] and "age" not in ok(fresh)
    assert totals(http.get(f"{path}/top?max_age=1h&limit=1")) == [("7", 2)]
    assert totals(http.get(f"{path}/top?max_age=0")) == [("7", 2)]
    add(http, path, 1)
    eventually(lambda: totals(http.get(f"{path}/top?max_age=50ms")) == [("7", 3)])


def test_an_old_answer_is_never_of_another_sketch(http, create):
    path, other = create(), create()
    combined = f"/v1/top?add={name_of(other)}&add={name_of(path)}&max_age=1h"
    add(http, path, 1)
    assert totals(http.get(f"{path}/top?max_age=1h")) == totals(http.get(combined)) == [("7", 1)]
    assert totals(http.get(f"{other}/top?max_age=1h")) == []
    http.delete(path)
    refusal(http.get(f"{path}/top?max_age=1h"), 404)
    ok(http.put(path, json={}))
    assert totals(http.get(f"{path}/top?max_age=1h")) == totals(http.get(combined)) == []


@pytest.mark.parametrize("given", ["soon", "-1s", "", "nan", "1e9"])
def test_a_bad_age_is_refused(http, create, given):
    refusal(http.get(f"{create()}/top", params={"max_age": given}), 422, "max_age", "5s")


@pytest.mark.parametrize("computed", [1 / 3, timedelta(seconds=1 / 3)])
def test_an_age_need_not_be_whole_milliseconds(service, create, computed):
    with Client(service.url) as client:
        assert client.top(name_of(create()), max_age=computed).age == 0


def test_metrics_give_their_age(http, create):
    path = create()
    add(http, path, 1)
    assert gauges(http, path, max_age="1h")["topsketch_age_seconds"] == {None: 0}
    add(http, path, 1)
    old = gauges(http, path, max_age="1h")
    assert old["topsketch_top"] == {"7": 1} and old["topsketch_age_seconds"][None] > 0


def test_every_question_of_the_client_takes_an_age(service, create):
    name = name_of(create(window=DAYS, grouped=True))
    records = name_of(create(window=DAYS, fields=["a", "b"], memory="1MiB"))
    with Client(service.url) as client:

        def write():
            client.update(name, 7, 1, "2020-03-09", groups="g")
            client.update(records, {"a": ["x"], "b": ["y"]}, 1, "2020-03-09")

        def ask(**age):
            answers = [
                client.top(name, **age),
                client.changes(name, last="1d", **age),
                client.combined_top([name], **age),
                client.estimate(name, [7], **age),
                client.history(name, 7, last="1d", **age),
            ]
            groups, why = client.groups(name, **age), client.explain(records, last="1d", **age)
            found = [each[0].estimate for each in answers] + [groups["g"].total, why.after]
            return set(found), [each.age for each in (*answers, groups, why)]

        write()
        assert ask(max_age="1h") == ({1}, [0] * 7)
        write()
        found, ages = ask(max_age=timedelta(hours=1))
        assert found == {1} and min(ages) > 0
        assert ask() == ({2}, [None] * 7)


class Clock:
    now = 0

    def monotonic(self):
        return self.now


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(reuse, "time", Clock())
    return reuse.time


class Work:
    """Each answer is held back until the test gives its outcome."""

    def __init__(self):
        self.outcomes = asyncio.Queue()
        self.begun = 0

    async def __call__(self):
        self.begun += 1
        if isinstance(outcome := await self.outcomes.get(), Exception):
            raise outcome
        return outcome

    async def give(self, outcome):
        self.outcomes.put_nowait(outcome)
        await asyncio.sleep(0.001)


def test_viewers_share_one_answer_and_never_wait_for_the_next(clock):
    async def run():
        answers, work = reuse.Answers(100), Work()
        leaver, *viewers = (asyncio.create_task(answers.get("q", 10, work)) for _ in range(50))
        await asyncio.sleep(0)
        leaver.cancel()
        await work.give(b"first")
        assert set(await asyncio.gather(*viewers)) == {(b"first", 0)} and work.begun == 1
        for clock.now in 5, 6, 7:
            assert await answers.get("q", 10, work) == (b"first", clock.now)
        await work.give(b"second")
        assert await answers.get("q", 10, work) == (b"second", 1) and work.begun == 2

    asyncio.run(run())


def test_work_that_began_too_long_ago_is_not_shared(clock):
    async def run():
        answers, work = reuse.Answers(100), Work()
        slow = asyncio.create_task(answers.get("q", 10, work))
        await asyncio.sleep(0)
        clock.now = 11
        later = asyncio.create_task(answers.get("q", 10, work))
        await work.give(b"first")
        await work.give(b"second")
        assert (await slow, await later) == ((b"first", 0), (b"second", 0))

    asyncio.run(run())


def test_a_failure_in_the_background_reaches_the_next_query(clock):
    async def run():
        answers, work = reuse.Answers(100), Work()
        await work.give(b"first")
        await answers.get("q", 10, work)
        clock.now = 6
        await answers.get("q", 10, work)
        for _ in range(2):
            await work.give(LookupError())
        with pytest.raises(LookupError):
            await answers.get("q", 10, work)

    asyncio.run(run())


def test_the_least_recently_used_answer_makes_room(clock):
    async def run():
        answers, work = reuse.Answers(8), Work()
        for outcome in b"aaaa", b"bbbb", b"cccc", b"dddd":
            await work.give(outcome)
        bodies = [(await answers.get(question, 10, work))[0] for question in "abacab"]
        assert bodies == [b"aaaa", b"bbbb", b"aaaa", b"cccc", b"aaaa", b"dddd"]

    asyncio.run(run())
