"""A real service for the tests of the client and of `topsketch send`."""

import uuid

import pytest

from sketch.client import Client
from tests.sketch.client.relay import relay_to
from tests.support.service import Service

WRITE_TOKEN, READ_TOKEN = "write-secret", "read-secret"
MAX_BODY_BYTES = 2**20


@pytest.fixture(scope="session")
def service_with_tokens(tmp_path_factory):
    """Only the top conftest imports this, since pytest would start one for each that did."""
    env = {
        "TOPSKETCH_WRITE_TOKEN": WRITE_TOKEN,
        "TOPSKETCH_READ_TOKEN": READ_TOKEN,
        "TOPSKETCH_MAX_BODY_BYTES": str(MAX_BODY_BYTES),
    }
    with Service(tmp_path_factory.mktemp("service"), env=env) as running:
        yield running


@pytest.fixture(scope="session")
def service(service_with_tokens):
    return service_with_tokens


@pytest.fixture
def client(service):
    with Client(service.url, token=WRITE_TOKEN, trust_env=False) as connected:
        yield connected


@pytest.fixture
def relay(service):
    with relay_to(service.http) as running:
        yield running


@pytest.fixture
def name():
    return uuid.uuid4().hex
