"""The service's answers as Python values."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from datetime import datetime
from operator import itemgetter
from typing import TYPE_CHECKING, Any, Self

from sketch.answer import AnswerT, laid_out
from sketch.explanation import Cause, Explanation
from sketch.items import Estimates, GroupTops, Item, ItemT, Top
from sketch.settings import Settings
from sketch.tables import Layout

if TYPE_CHECKING:
    from sketch.windows import Change, PaneEstimate

Json = dict[str, Any]

_REMARKS = "warning", "notice", "range", "previous"
_FRACTIONS = "epsilon", "confidence"
_REORDERED = (
    "Some groups may be missing, because writes reordered them between two pages; ask again, or "
    "take a snapshot and ask that."
)


@dataclass(frozen=True)
class Description:
    """A sketch on the service. `updates` counts those it has taken; `None` if it is damaged."""

    name: str
    settings: Settings
    shards: int
    window: Json | None
    plan: Json
    nbytes: int
    updates: int | None

    @classmethod
    def from_json(cls, reply: Json) -> Self:
        given = reply["settings"]
        known = {field.name: given[field.name] for field in fields(Settings) if field.name in given}
        settings = Settings(**known | {name: float(given[name]) for name in _FRACTIONS})
        rest = given["shards"], given["window"], reply["plan"], reply["nbytes"], reply["updates"]
        return cls(reply["name"], settings, *rest)


class Listing(list[Description]):
    """`damage` says what is wrong with each damaged sketch, even one too damaged to be listed."""

    def __init__(self, sketches: Iterable[Description] = (), damage: Json | None = None) -> None:
        super().__init__(sketches)
        self.damage: dict[str, str] = damage or {}

    @classmethod
    def from_json(cls, reply: Json) -> Self:
        every = sorted([*reply["sketches"], *reply.get("unreadable", ())], key=itemgetter("name"))
        damage = {each["name"]: each["damage"] for each in every if "damage" in each}
        return cls(map(Description.from_json, reply["sketches"]), damage)


@dataclass(frozen=True)
class Receipt:
    """Updates that were counted, and those that were left out.

    The `late` ones were older than a window's oldest pane. The `skipped` ones had a null, and were
    given with `skip_nulls`.
    """

    accepted: int = 0
    late: int = 0
    skipped: int = 0

    def __add__(self, other: "Receipt") -> "Receipt":
        return Receipt(
            self.accepted + other.accepted, self.late + other.late, self.skipped + other.skipped
        )


def top(reply: Json, kind: Callable[..., ItemT], layout: Layout, *extra: str) -> Top[ItemT]:
    """A list of `kind`, which has the fields of an `Item` and those named in `extra`."""
    items = [
        kind(
            key=int(item["key"]) if layout.integer_keys else item["key"],
            fingerprint=int(item["fingerprint"], 16) if "fingerprint" in item else None,
            **{name: item[name] for name in ("estimate", "lower", "upper", *extra)},
        )
        for item in reply["items"]
    ]
    # A service of version 1 gives only the first two.
    about = "refined", "noise", "total", "omitted", "advice"
    found = Top(items, **{name: reply[name] for name in about if name in reply})
    return laid_out(_remarked(found, [reply]), layout)


def changes(reply: Json, layout: Layout) -> Top["Change"]:
    from sketch.windows import Change  # Loads numba, unlike most verbs.

    return top(reply, Change, layout, "before", "after")


def explanation(reply: Json) -> Explanation:
    causes = (Cause(*(each[field.name] for field in fields(Cause))) for each in reply["causes"])
    about = reply["before"], reply["after"], reply["verdict"], float(reply["growth"])
    return _remarked(Explanation(causes, *about), [reply])


def groups(pages: list[Json], layout: Layout, of_changes: bool) -> GroupTops[Any]:
    """The pages as one answer. A group that is on two of them has its later top."""
    listed, last = [each for page in pages for each in page["groups"]], pages[-1]
    found: GroupTops[Any] = GroupTops(count=last["count"], next_offset=last["next_offset"])
    for each in listed:
        found[each["group"]] = changes(each, layout) if of_changes else top(each, Item, layout)
    laid_out(_remarked(found, pages), layout)
    if len(found) < len(listed) or any(page["count"] != last["count"] for page in pages):
        found.warning = " ".join(filter(None, [found.warning, _REORDERED]))
    return found


def estimates(pages: list[Json], keys: list[Any], settings: Settings) -> Estimates[Item]:
    found = (item for page in pages for item in page["items"])
    items = (
        Item(key, item["estimate"], item["lower"], item["upper"])
        for key, item in zip(keys, found, strict=True)
    )
    return laid_out(_remarked(Estimates(items), pages), Layout.of(settings))


def history(reply: Json, sketch: Description) -> Estimates["PaneEstimate"]:
    from sketch.windows import PaneEstimate, Span, Window  # Loads numba, unlike most verbs.

    grid = Window.from_dict(sketch.window).grid
    panes = []
    for pane in reply["panes"]:
        start, end = (datetime.fromisoformat(pane[side]).timestamp() for side in ("from", "to"))
        span = Span.between(grid, round(1000 * start), round(1000 * end))
        panes.append(PaneEstimate(span, pane["estimate"], pane["lower"], pane["upper"]))
    layout = Layout.of(sketch.settings, "steps", grid.zone)
    return laid_out(_remarked(Estimates(panes), [reply]), layout)


def _remarked(answer: AnswerT, pages: list[Json]) -> AnswerT:
    """The answer, with the latest of each remark that its pages make, and the age of the oldest."""
    for page in pages:
        vars(answer).update({name: page[name] for name in _REMARKS if page.get(name)})
    if ages := [float(page["age"]) for page in pages if "age" in page]:
        answer.age = max(ages)
    return answer
