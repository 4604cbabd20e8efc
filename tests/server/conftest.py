from tests.api.conftest import create, http  # noqa: F401
