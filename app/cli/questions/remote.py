"""A question to a service."""

from functools import partial

from app.cli.arguments.options import Question, given
from app.cli.output.answers import Listed, show
from app.cli.questions import groups
from app.cli.questions.watching import watch
from app.cli.service import asking


def ask(question: Question, name: str) -> None:
    answer, bounds = question.answer, question.range
    if question.counting.window.zone is not None:
        from app.cli.questions.ranges import in_zone  # It needs numba, which is slow to load.

        bounds, _ = in_zone(bounds, question.counting)
    query = given(bounds)
    if question.half_life is not None:
        query["half_life"] = question.half_life
    with asking(question.service) as client:
        top = partial(getattr(client, question.command), name, **query)
        of_groups = partial(client.groups, name, changes=question.command == "changes", **query)

        def fetch(max_age: float | None = None) -> Listed:
            return groups.asked(
                answer, partial(top, max_age=max_age), partial(of_groups, max_age=max_age)
            )

        limit = answer.limit or 2 * client.describe(name).settings.k
        if question.watch:
            watch(fetch, name, limit, answer)
        else:
            show(fetch(), limit, answer)
