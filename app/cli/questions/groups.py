"""Which question the flags about groups and fields ask, of a local sketch or of a service."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from app.cli.arguments.options import Answer
from app.cli.output.answers import Listed, output_format
from sketch.items import GroupTops, Top
from sketch.keytext import escape

if TYPE_CHECKING:
    from sketch.core import Sketch

# A terminal is shown this many unless `--groups` asks for more.
_GROUPS_IN_A_TABLE = 100


def asked(
    answer: Answer, top: Callable[..., Top[Any]], groups: Callable[..., GroupTops[Any]]
) -> Listed:
    """`top` and `groups` are the two methods, already given any range of time."""
    ranking = answer.limit, answer.refine, answer.sign
    if answer.is_by_field:
        if len(answer.where) > 1:
            raise ValueError("a sketch counts only pairs of values; give it one --where.")
        where, prefix = next(iter(answer.where), None), "any" if answer.any_prefix else None
        return top(*ranking, field=answer.field, where=where, prefix=prefix)
    if answer.group is not None:
        return _one_group(answer.group, partial(top, *ranking))
    if not answer.is_by_group:
        return top(*ranking)
    is_table = output_format(answer.output_format) == "table"
    return groups(*ranking, count=answer.groups or (_GROUPS_IN_A_TABLE if is_table else None))


def asked_of(sketch: "Sketch", answer: Answer) -> Listed:
    """`asked` of a local sketch that has no window."""
    from app.cli.output import columns  # It needs numba, which a question to a service does not.

    groups = columns.groups_method(sketch, output_format(answer.output_format), answer.share)
    return asked(answer, sketch.top, groups)


def _one_group(group: str, top_of: Callable[..., Top[Any]]) -> GroupTops[Any]:
    """One group's top, in the same form as that of many.

    The values in a group of several columns are joined by tabs, which are awkward to type. So if no
    group has the name `x,y`, the one with the values `x` and `y` is shown.
    """
    top = top_of(group=group)
    if _is_empty(top) and "," in group:
        joined = "\t".join(map(escape, group.split(",")))
        if not _is_empty(other := top_of(group=joined)):
            group, top = joined, other
    tops = GroupTops([(group, top)], count=1)
    tops.notice, tops.range, tops.previous, tops.age = top.notice, top.range, top.previous, top.age
    top.notice = top.range = top.previous = None
    if _is_empty(top):
        missing = f'the group "{group}" has no keys to list; --groups shows which there are.'
        if "," in group:
            missing += " If one of a group's values has a comma, put tabs between the values."
        tops.notice = " ".join(filter(None, [tops.notice, missing]))
    return tops


def _is_empty(top: Top[Any]) -> bool:
    return top.complete and not top and top.total == 0
