"""The OpenAPI document, drawn from the declarations of the routes, and the page that shows it."""

import inspect
from collections import defaultdict
from collections.abc import Iterator, Sequence
from http import HTTPStatus
from importlib.metadata import version
from importlib.resources import files
from typing import Any

from fastapi import FastAPI
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi.responses import HTMLResponse
from fastapi.staticfiles import StaticFiles
from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from app.api import problems, schemas
from app.api.access import Role
from app.api.operations import Operation

Json = dict[str, Any]

_NAME = {
    "name": "name",
    "in": "path",
    "required": True,
    "schema": {"type": "string", "pattern": "^[A-Za-z0-9_][A-Za-z0-9_.-]{0,127}$"},
    "example": "orders",
}
_IDEMPOTENCY_KEY = {
    "name": "Idempotency-Key",
    "in": "header",
    "description": "A retry with the same key gets the first answer and changes nothing.",
    "schema": {"type": "string", "pattern": "^[ -~]{1,255}$"},
}
# The dashboard keeps its token on this origin, so nothing may be loaded from or sent to another.
_POLICY = "default-src 'self' 'unsafe-inline' data: blob:; frame-ancestors 'none'"


class _Terse(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def document(operations: Sequence[Operation]) -> Json:
    paths: dict[str, Json] = defaultdict(dict)
    for operation in operations:
        paths[operation.path][operation.method.lower()] = _operation(operation)
    answers = [each.answer for each in operations if isinstance(each.answer, type)]
    models: list[type[BaseModel]] = [*answers, schemas.Problem, schemas.Rows, schemas.Columns]
    _, shapes = models_json_schema(
        [(model, "validation") for model in dict.fromkeys(models)],
        ref_template="#/components/schemas/{model}",
        schema_generator=_Terse,
    )
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "topsketch",
            "version": version("topsketch"),
            "description": "The heaviest keys of a stream whose counts go up and down.",
        },
        "paths": paths,
        "components": {
            "schemas": shapes["$defs"],
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def add_page(app: FastAPI) -> None:
    """Serve Swagger UI at /docs, from an installed package and not from a CDN."""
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


def _operation(operation: Operation) -> Json:
    summary, _, description = inspect.cleandoc(operation.handler.__doc__ or "").partition("\n\n")
    entry: Json = {
        "operationId": operation.name,
        "tags": [operation.handler.__module__.rpartition(".")[2]],
        "summary": summary,
        "description": description,
        "parameters": list(_parameters(operation)),
        "responses": dict(_responses(operation)),
    }
    if operation.body:
        entry["requestBody"] = {"content": operation.body}
    if operation.role is not Role.PUBLIC:
        entry["security"] = [{"token": []}, {}]
    return entry


def _parameters(operation: Operation) -> Iterator[Json]:
    if "{name}" in operation.path:
        yield _NAME
    query = operation.query.model_json_schema(schema_generator=_Terse)
    for name, schema in query["properties"].items():
        # A URL has no null: such a parameter is simply left out.
        if "anyOf" in schema:
            schema |= schema.pop("anyOf")[0]
            del schema["default"]
        parameter = {"name": name, "in": "query", "required": name in query.get("required", ())}
        if "examples" in schema:
            parameter["example"] = schema.pop("examples")[0]
        yield parameter | {"description": schema.pop("description"), "schema": schema}
    if operation.idempotent:
        yield _IDEMPOTENCY_KEY


def _responses(operation: Operation) -> Iterator[tuple[str, Json]]:
    for status in operation.statuses:
        response: Json = {"description": HTTPStatus(status).phrase}
        if isinstance(operation.answer, str):
            response["content"] = {operation.answer: {}}
        elif operation.answer:
            response["content"] = {"application/json": {"schema": schemas.ref(operation.answer)}}
        yield str(status), response
    content = {problems.MEDIA_TYPE: {"schema": schemas.ref(schemas.Problem)}}
    yield "4XX", {"description": "Refused; 429 can be retried.", "content": content}
    yield "500", {"description": "The stored sketch is damaged.", "content": content}
    yield "503", {"description": "Redis is unavailable; retry.", "content": content}
