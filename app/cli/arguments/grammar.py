"""The commands, and which groups of flags each takes."""

import argparse
from collections.abc import Callable
from typing import Any, NoReturn

from app.cli.arguments import flags, options, sending
from app.cli.terminal import without_passwords
from sketch.keytext import printable

_EXAMPLES = """examples:
  topsketch top orders.csv.gz --key StockCode --delta Quantity
  topsketch explain access.log --last 1h
  topsketch diff monday.log tuesday.log
  tail -f urls.log | topsketch send - --url http://127.0.0.1:8000 --name urls
  topsketch top --url http://127.0.0.1:8000 --name urls --watch

`topsketch COMMAND --help` lists a command's flags."""

_OPTIONS = {
    "top": options.Question,
    "changes": options.Question,
    "diff": options.Diff,
    "explain": options.Explain,
    "build": options.Build,
    "merge": options.Build,
    "send": sending.Send,
    "list": options.Listing,
    "backup": options.Backup,
    "restore": options.Restore,
    "plan": options.Plan,
    "serve": options.Serve,
    "warm": options.Warm,
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        if message == "argument --delta: expected one argument":
            message += "; for a negation, write --delta=-COL"
        self.exit(
            2, f"{self.prog}: {printable(without_passwords(message))}\nTry `{self.prog} --help`.\n"
        )


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object) -> None:
        from importlib.metadata import version  # Slower to import than the rest of the grammar.

        print(f"topsketch {version('topsketch')}")
        parser.exit()


def grammar() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="topsketch",
        description="The heaviest keys of a stream whose counts go up and down, in fixed memory.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(
        title="commands", dest="command", metavar="COMMAND", required=True
    )

    def command(name: str, usage: str, summary: str, *groups: Callable[[_Parser], object]) -> None:
        sub = commands.add_parser(
            name,
            prog=f"topsketch {name}",
            usage=f"%(prog)s {usage} [flags]".replace("  ", " "),
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
        )
        sub.set_defaults(parser=sub, options=_OPTIONS[name])
        for add_group in groups:
            add_group(sub)

    counting = flags.reading, flags.settings
    asking = flags.files, flags.answer, flags.question_to_service, *counting
    either = "(FILE... | --name NAME)"
    command("top", either, "list the heaviest keys", *asking, flags.range_and_decay, flags.panes)
    command(
        "changes",
        "(FILE... [--time COL] | --name NAME) --last DURATION",
        "list risers and fallers",
        *asking,
        flags.time_range,
        flags.panes,
    )
    command(
        "diff",
        "OLD NEW",
        "list the largest changes",
        flags.sides,
        flags.answer,
        *counting,
        flags.time_range,
    )
    command("explain", either, "say what is behind a change", flags.files, flags.causes, *counting)
    command(
        "build",
        "FILE... -o SNAPSHOT",
        "save a sketch of files",
        flags.files,
        flags.output,
        *counting,
        flags.window,
    )
    command("merge", "SNAPSHOT... -o SNAPSHOT", "add up snapshots", flags.snapshots, flags.output)
    sent = flags.files, sending.destination_flags, sending.live_flags, *counting, flags.window
    command("send", "FILE... --name NAME", "send files, a topic or a table to a service", *sent)
    command("list", "", "list the sketches of a service", flags.service, flags.output_format)
    command("backup", "[NAME...] -o FILE", "save a service's sketches in a file", flags.backup)
    command("restore", "FILE", "put the sketches of a back-up on a service", flags.restore)
    command(
        "plan", "", "show a sketch's size and guarantee", flags.plan, flags.settings, flags.window
    )
    command("serve", "", "run the HTTP service and its dashboard", flags.serve)
    command("warm", "", "compile for this CPU now, so that no later run waits")
    return parser
