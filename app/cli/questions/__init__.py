"""`top` and `changes`: asked of files or of a service, once or again and again."""

from argparse import Namespace

from app.cli.output.answers import show


def ask(args: Namespace) -> None:
    """Each side is imported only if it is used: one needs numba, and the other httpx."""
    if args.command == "changes" and (args.last, args.start, args.end) == (None,) * 3:
        raise ValueError("changes needs a range; give --last 1d, or --from and --to.")
    if args.name is None:
        from app.cli.questions import local

        return show(*local.answer(args), args)
    from app.cli.questions import remote

    return remote.ask(args)
