"""The sketch that `topsketch send` feeds, which it creates if it is missing."""

from argparse import Namespace
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from app.cli.reading import read_options
from app.cli.service import connect
from app.cli.settings import SETTINGS, WINDOW, new_settings, new_window, require_agreement
from app.cli.terminal import say
from app.readers import ReadOptions
from sketch.client import Client, ConflictError, Description, NotFoundError
from sketch.settings import Settings

# A restart in mid-stream should be outlasted.
_RETRIES = 12


class Destination:
    def __init__(self, args: Namespace) -> None:
        self._args = args
        self.name: str = args.name

    def connect(self) -> Client:
        return connect(self._args, _RETRIES)

    def find(self) -> Description | None:
        with connect(self._args) as client, suppress(NotFoundError):
            return self._agreed(client.describe(self.name))
        return None

    def plan(self, found: Description | None) -> tuple[Settings, Mapping[str, Any] | None]:
        """The settings and window that it has, or is to have."""
        if found is None:
            return new_settings(self._args), new_window(self._args)
        return found.settings, found.window

    def options(self, window: Mapping[str, Any] | None) -> ReadOptions:
        return read_options(self._args, window)

    def create(self, wanted: Mapping[str, Any]) -> Description:
        """`wanted` holds the settings and, if there is one, the parts of the window."""
        shards = self._args.shards or 1
        window = {part: wanted[part] for part in WINDOW if part in wanted} or None
        settings = {setting: wanted[setting] for setting in SETTINGS if setting in wanted}
        with self.connect() as client:
            with suppress(ConflictError):  # Another sender was quicker.
                client.create(self.name, shards=shards, window=window, **settings)
                say(f'created "{self.name}" for {wanted["key_type"]} keys, k={wanted["k"]}.')
            return self._agreed(client.describe(self.name))

    def _agreed(self, target: Description) -> Description:
        actual = target.settings.as_dict() | (target.window or {}) | {"shards": target.shards}
        owner = f'the sketch "{target.name}"'
        require_agreement(self._args, actual, owner, ", or use another --name")
        return target
