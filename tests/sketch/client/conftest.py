from tests.sketch.client.fixtures import (
    client,  # noqa: F401
    name,  # noqa: F401
    relay,  # noqa: F401
    service,  # noqa: F401
)
