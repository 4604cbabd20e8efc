"""Which question the flags about groups and fields ask, of a local sketch or of a service."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from app.cli.arguments.options import Answer
from app.cli.output.answers import Listed, output_format
from sketch.items import GroupTops, Top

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
        return _alone(answer.group, top(*ranking, group=answer.group))
    if not answer.is_by_group:
        return top(*ranking)
    is_table = output_format(answer.output_format) == "table"
    return groups(*ranking, count=answer.groups or (_GROUPS_IN_A_TABLE if is_table else None))


def asked_of(sketch: "Sketch", answer: Answer) -> Listed:
    """`asked` of a local sketch that has no window."""
    from app.cli.output import columns  # It needs numba, which a question to a service does not.

    groups = columns.groups_method(sketch, output_format(answer.output_format), answer.share)
    return asked(answer, sketch.top, groups)


def _alone(group: str, top: Top[Any]) -> GroupTops[Any]:
    """One group's top, in the same form as many."""
    tops = GroupTops([(group, top)], count=1)
    tops.notice, tops.range, tops.previous = top.notice, top.range, top.previous
    tops.age = top.age
    top.notice = top.range = top.previous = None
    if top.complete and not top and top.total == 0:
        missing = f'the group "{group}" has no keys to list; --groups shows which there are.'
        tops.notice = " ".join(filter(None, [tops.notice, missing]))
    return tops
