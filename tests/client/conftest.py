from tests.client.fixtures import client, name, relay, service  # noqa: F401
