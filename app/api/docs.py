"""/docs, and the parts of the OpenAPI document that FastAPI cannot tell from a signature.

Bodies are among them: the readers take updates in any format, whatever the Content-Type says.
"""

from importlib.metadata import version
from importlib.resources import files
from typing import Annotated, Any

from fastapi import FastAPI, Query
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi.openapi.utils import get_openapi
from fastapi.responses import HTMLResponse
from fastapi.routing import APIRoute
from fastapi.staticfiles import StaticFiles
from pydantic import BaseModel, Field
from pydantic.json_schema import models_json_schema

from app.api import problems, schemas
from app.api.bodies import IDEMPOTENCY_KEY_PATTERN, TICKET_PATTERN
from app.api.dependencies import ForReaders, Name
from app.api.parameters import Parameters

Json = dict[str, Any]

# The dashboard keeps its token on this origin, so nothing may be loaded from or sent to another.
_POLICY = "default-src 'self' 'unsafe-inline' data: blob:; frame-ancestors 'none'"


class Problem(schemas.Receipt):
    """A refusal. A stream's also counts the updates that were committed before it."""

    type: str
    title: str
    status: int
    detail: str = Field(description="The cause, the place and the fix.")
    position: int = Field(0, description="The bad update, counted from 0.")
    line: int = Field(0, description="The bad line, counted from 1.")
    accepted: int = 0
    uncertain: int = Field(0, description="Stream: further updates, committed all or not at all.")
    source: str = Field("", description="The source that is not where its move starts.")
    stored: str = Field("", description="Where that source is, unless it is unknown.")


class Update(BaseModel):
    key: int | str = Field(description="`index` is accepted for `key`.")
    delta: float | str = 1
    time: float | str | None = Field(None, description="For an event clock.")


class Rows(BaseModel):
    updates: list[Update]


class Columns(BaseModel):
    keys: list[int | str]
    deltas: list[float | str] = []
    times: list[float | str] = []


def _ref(model: type[BaseModel]) -> Json:
    return {"$ref": f"#/components/schemas/{model.__name__}"}


def _examples(**values: object) -> Json:
    return {name: {"value": value} for name, value in values.items()}


_BINARY = {"schema": {"type": "string", "format": "binary"}}
_PROBLEM = {"content": {problems.MEDIA_TYPE: {"schema": _ref(Problem)}}}
REFUSALS: dict[int | str, Json] = {
    "4XX": {"description": "Refused; 429 can be retried.", **_PROBLEM},
    500: {"description": "The stored sketch is damaged.", **_PROBLEM},
    503: {"description": "Redis is unavailable; retry.", **_PROBLEM},
}
IDEMPOTENCY_KEY = {
    "name": "Idempotency-Key",
    "in": "header",
    "description": "A retry with the same key gets the first answer and changes nothing. "
    "Another request with the same key gets a 422.",
    "schema": {"type": "string", "pattern": f"^{IDEMPOTENCY_KEY_PATTERN}$"},
}
TICKET = {
    "name": "Topsketch-Ticket",
    "in": "header",
    "description": "From the ticket route. An attempt that comes too late to be safe gets a 412.",
    "schema": {"type": "string", "pattern": f"^{TICKET_PATTERN}$"},
}
SNAPSHOT = {"application/octet-stream": _BINARY}
SETTINGS = {
    "application/json": {
        "schema": _ref(schemas.Settings),
        "examples": _examples(
            integers={"k": 10},
            text={"k": 100, "key_type": "text", "memory": "4MiB"},
            windowed={"k": 10, "window": {"pane": "1m", "keep": 60, "clock": "arrival"}},
        ),
    }
}
LINES = {
    "text/csv": {"schema": {"type": "string"}, "example": "key,delta\n7,5\n42,3\n7,-4\n"},
    "application/x-ndjson": {
        "schema": {"type": "string", "format": "binary", "description": "An `Update` a line."}
    },
}
UPDATES = {
    "application/json": {
        "schema": {
            "anyOf": [
                _ref(Rows),
                _ref(Columns),
                _ref(Update),
                {"type": "array", "items": _ref(Update)},
            ]
        },
        "examples": _examples(
            rows={"updates": [{"key": 7, "delta": 5}, {"key": 42, "delta": 3}]},
            columns={"keys": [7, 42], "deltas": [5, 3]},
            deletion={"key": 7, "delta": -4},
        ),
    },
    **LINES,
    "application/vnd.apache.arrow.stream": _BINARY,
    "application/vnd.apache.parquet": _BINARY,
}


def takes(body: Json, *parameters: Json) -> Json:
    """The `openapi_extra` of a route that reads its own body."""
    return {"requestBody": {"content": body}, "parameters": list(parameters)}


def as_if_injected(model: type[Parameters], extra: Json | None = None) -> Json:
    """The `openapi_extra` of a sketch's route that takes only the `Request`."""

    def endpoint(_: ForReaders, name: Name, query: Annotated[model, Query()]) -> None: ...  # type: ignore[valid-type]

    route = APIRoute("/{name}", endpoint, openapi_extra=extra)
    shown = get_openapi(title="-", version="-", routes=[route])["paths"][route.path]["get"]
    return {
        part: shown[part] for part in ("parameters", "requestBody", "security") if part in shown
    }


def add_to(app: FastAPI) -> None:
    """Complete the document, and show it with a Swagger UI that is installed, not from a CDN."""
    generate = app.openapi

    def openapi() -> Json:
        return app.openapi_schema or _complete(generate())

    app.openapi = openapi  # type: ignore[method-assign]
    page = get_swagger_ui_html(
        openapi_url="openapi.json",
        title="topsketch API",
        swagger_js_url="docs/swagger-ui-bundle.js",
        swagger_css_url="docs/swagger-ui.css",
        swagger_favicon_url="docs/favicon-32x32.png",
        swagger_ui_parameters={"validatorUrl": None},
    ).body
    app.add_route(
        "/docs", lambda _: HTMLResponse(page, headers={"content-security-policy": _POLICY})
    )
    app.mount("/docs", StaticFiles(directory=str(files("fastapi_swagger.resources"))))


def _complete(document: Json) -> Json:
    _, shapes = models_json_schema(
        [(model, "validation") for model in (Problem, Rows, Columns)],
        ref_template="#/components/schemas/{model}",
    )
    document["info"]["version"] = version("topsketch")
    document["components"]["schemas"] |= shapes["$defs"]
    for path in document["paths"].values():
        for operation in path.values():
            summary, _, description = operation.get("description", "").partition("\n\n")
            operation |= {"summary": summary, "description": description}
            if "security" in operation:
                operation["security"].append({})  # A service may have no tokens.
    return document
