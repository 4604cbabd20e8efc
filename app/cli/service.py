"""The service that the flags or the environment name."""

import os
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager

from sketch.client import Client, ClientError

# A mistyped URL should fail within a second or two.
FIRST_RETRIES = 4


def url_of(args: Namespace) -> str:
    return args.url or os.environ.get("TOPSKETCH_URL") or "http://127.0.0.1:8000"


def connect(args: Namespace, retries: int = FIRST_RETRIES) -> Client:
    token = args.token or os.environ.get("TOPSKETCH_TOKEN") or None
    return Client(url_of(args), token=token, retries=retries)


@contextmanager
def asking(args: Namespace) -> Iterator[Client]:
    """A client whose failures end the command with their message."""
    try:
        with connect(args) as client:
            yield client
    except ClientError as error:
        raise ValueError(str(error)) from error
