"""A question to a service."""

from argparse import Namespace
from functools import partial

from app.cli.arguments import given
from app.cli.output.answers import show
from app.cli.questions.watching import watch
from app.cli.service import asking


def ask(args: Namespace) -> None:
    options = given(args, ["limit", "refine", "sign", "last", "start", "end", "half_life"])
    with asking(args) as client:
        question = partial(getattr(client, args.command), args.name, **options)
        limit = args.limit or 2 * client.describe(args.name).settings.k
        if args.watch:
            watch(question, limit, args)
        else:
            show(question(), limit, args)
