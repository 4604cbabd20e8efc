"""The FastAPI application: the routes, their manual and the dashboard."""

from functools import cache

from fastapi import FastAPI, Request, Response
from starlette.exceptions import HTTPException
from starlette.routing import Route

from app import dashboard
from app.api import openapi, problems
from app.api.operations import Resource
from app.api.routes import ingest, queries, sketches, status
from app.api.service import Service

OPERATIONS = [*sketches.routes, *ingest.routes, *queries.routes, *status.routes]
_BUSIEST = ("/v1/sketches/{name}/updates", "/v1/sketches/{name}/top")


def create_app(service: Service) -> FastAPI:
    app = FastAPI(docs_url=None, redoc_url=None, redirect_slashes=False)
    # The router tries the paths in turn.
    for path in dict.fromkeys([*_BUSIEST, *(operation.path for operation in OPERATIONS)]):
        operations = [operation for operation in OPERATIONS if operation.path == path]
        app.router.routes.append(Route(path, Resource(service, operations)))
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
