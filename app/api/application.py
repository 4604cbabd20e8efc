"""The FastAPI application: the routes, their manual and the dashboard."""

import re
from functools import cache

from fastapi import FastAPI, Request, Response
from starlette.exceptions import HTTPException
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from app import dashboard
from app.api import openapi, problems
from app.api.operations import Resource
from app.api.routes import ingest, queries, sketches, status
from app.api.service import Service

OPERATIONS = [*sketches.routes, *ingest.routes, *queries.routes, *status.routes]
_PER_SKETCH = re.compile(r"/v1/sketches/([^/]+)/(\w+)")


def create_app(service: Service) -> ASGIApp:
    resources = {
        path: Resource(service, [each for each in OPERATIONS if each.path == path])
        for path in dict.fromkeys(operation.path for operation in OPERATIONS)
    }
    app = _fastapi(service, resources)

    async def short_cut(scope: Scope, receive: Receive, send: Send) -> None:
        """Spare a sketch's routes the framework's middleware, a fifth of a small request's cost."""
        match = _PER_SKETCH.fullmatch(scope["path"])
        if match and (resource := resources.get(f"{sketches.SKETCH}/{match[2]}")):
            scope["path_params"] = {"name": match[1]}
            await resource(scope, receive, send)
        else:
            await app(scope, receive, send)

    return short_cut


def _fastapi(service: Service, resources: dict[str, Resource]) -> FastAPI:
    app = FastAPI(docs_url=None, redoc_url=None, redirect_slashes=False)
    app.router.routes += [Route(path, resource) for path, resource in resources.items()]
    app.router.default = Resource(service, [])
    app.openapi = cache(lambda: openapi.document(OPERATIONS))  # type: ignore[method-assign]
    openapi.add_page(app)
    app.include_router(dashboard.router)
    app.exception_handler(HTTPException)(_refuse_page)
    return app


async def _refuse_page(request: Request, error: HTTPException) -> Response:
    """The pages and their files refuse in the same form as the routes."""
    detail = f"cannot {request.method} {request.scope['path']!r:.120}; /docs lists the routes."
    problem = problems.Problem(error.status_code, detail)
    return Response(problem.encode(), problem.status, error.headers, problems.MEDIA_TYPE)
