import itertools
from collections.abc import Iterator

import httpx
import pytest

from tests.support.service import Service

_numbers = itertools.count()


@pytest.fixture(scope="session")
def service(tmp_path_factory) -> Iterator[Service]:
    """A service with default settings, for the tests that do it no harm."""
    with Service(tmp_path_factory.mktemp("api")) as running:
        yield running
        assert running.exceptions() == []


@pytest.fixture
def http(service) -> httpx.Client:
    return service.http


@pytest.fixture
def create(http):
    """Make sketches with fresh names, given by their paths, and delete them afterwards."""
    paths = []

    def create(**settings) -> str:
        paths.append(f"/v1/sketches/s{next(_numbers)}")
        response = http.put(paths[-1], json=settings)
        assert response.status_code == 201, response.text
        return paths[-1]

    yield create
    for path in paths:
        http.delete(path)
