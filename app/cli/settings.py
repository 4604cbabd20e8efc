"""From flags to settings, unless a snapshot or a service has settled them already."""

from argparse import Namespace
from collections.abc import Mapping
from dataclasses import fields

from app.cli.arguments import flag, given
from sketch.settings import Settings
from sketch.sizes import parse_size

SETTINGS = tuple(field.name for field in fields(Settings))
WINDOW = "pane", "keep", "clock"


def new_settings(args: Namespace) -> Settings:
    """The library's defaults, so that sketches merge with its own, but with text keys."""
    return Settings.from_dict({"key_type": "text", **given(args, SETTINGS)})


def new_window(args: Namespace) -> dict[str, object] | None:
    flags = given(args, WINDOW)
    return {"clock": "arrival" if args.time is None else "event", **flags} if flags else None


def require_agreement(args: Namespace, settled: Mapping[str, object], owner: str) -> None:
    """Refuse a flag that contradicts `settled`, the settings of `owner`."""
    for name, wanted in given(args, [*SETTINGS, *WINDOW, "shards"]).items():
        actual = settled.get(name)
        if actual is None or _meaning(name, wanted) != _meaning(name, actual):
            has = f"no {name}" if actual is None else f"{name} {actual}"
            raise ValueError(
                f"{flag(name)} {wanted} contradicts {owner}, which has {has}; leave the flag out."
            )


def _meaning(name: str, value: object) -> object:
    if name == "pane":
        from sketch.windows import Window  # `plan` uses this module and needs no kernels.

        return Window.from_dict({name: value}).pane_ms
    return parse_size(value, name) if name.endswith("memory") else value
