"""Logs: one JSON object a line on standard error, with the service's secrets taken out."""

import json
import logging
import re
import threading
from datetime import UTC, datetime
from urllib.parse import unquote

from app.config import Config

_STANDARD = {*vars(logging.makeLogRecord({})), "message", "color_message"}
_URL_PASSWORD = re.compile(r"://[^:/]*:(.+)@|[?&]\w*password=([^&]+)")


class JsonFormatter(logging.Formatter):
    """Whatever a call passes as `extra` becomes a field.

    The service logs no secret itself; blanking them as well covers the messages of libraries.
    """

    def __init__(self, config: Config) -> None:
        super().__init__()
        passwords = [a or b for a, b in _URL_PASSWORD.findall(config.redis_url or "")]
        secrets = [config.read_token, config.write_token, *passwords, *map(unquote, passwords)]
        self._secrets = sorted(filter(None, secrets), key=len, reverse=True)

    def format(self, record: logging.LogRecord) -> str:
        details = {name: value for name, value in vars(record).items() if name not in _STANDARD}
        if record.exc_info:
            details["exception"] = self.formatException(record.exc_info)
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "pid": record.process,
            "message": self._blank(record.getMessage()),
        }
        return json.dumps(entry | {name: self._blank(value) for name, value in details.items()})

    def _blank(self, value: object) -> object:
        if value is None or isinstance(value, int | float):
            return value
        text = str(value)
        for secret in self._secrets:
            text = text.replace(secret, "***")
        return text


def configure(config: Config) -> None:
    """Send this process's logs and warnings to standard error."""
    handler = logging.StreamHandler()
    handler.setFormatter(JsonFormatter(config))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    for ours in ("app", "topsketch"):
        logging.getLogger(ours).setLevel(config.log_level.upper())
    logging.captureWarnings(True)
    threading.excepthook = lambda failure: logging.error(
        "a thread failed", exc_info=failure.exc_value
    )
