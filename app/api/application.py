"""The FastAPI application: the routes, their manual and the dashboard."""

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.routing import APIRoute
from starlette.exceptions import HTTPException
from starlette.routing import Match

from app import dashboard
from app.api import docs, problems
from app.api.middleware import Delivery
from app.api.problems import Problem
from app.api.routes import backups, checks, ingest, queries, sketches, sources, status
from app.api.service import Service

# Routes are tried in order, so the busiest come first.
_ROUTES = [
    route
    for each in (ingest, queries, sketches, sources, checks, backups, status)
    for route in each.router.routes
]


def create_app(service: Service) -> FastAPI:
    app = FastAPI(
        title="topsketch",
        description="The heaviest keys of a stream whose counts go up and down.",
        # Relative to /openapi.json, so it holds under any prefix that a proxy adds.
        servers=[{"url": "."}],
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        # Recent releases would hand OpenTelemetry the query string, which holds users' keys.
        telemetry={"tracing": False, "metrics": False, "logs": False},
    )
    app.state.service = service
    # Not `include_router`, which in recent releases matches each request's path twice.
    app.router.routes[:0] = _ROUTES
    app.include_router(dashboard.router)
    docs.add_to(app)
    for kind in Problem, RequestValidationError, *problems.STATUSES:
        app.add_exception_handler(kind, _refuse)
    app.exception_handler(HTTPException)(_refuse_route)
    app.add_middleware(Delivery, service=service)
    return app


async def _refuse(request: Request, error: Exception) -> Response:
    return Problem.of(error).response(request.scope)


async def _refuse_route(request: Request, error: HTTPException) -> Response:
    path, headers = f"{request.scope['path']!r:.120}", dict(error.headers or {})
    if "endpoint" not in request.scope:
        detail = f"there is no route {path}; /docs lists them."
    elif allowed := ", ".join(_methods(request)):
        detail, headers = (
            f"{path} does not take {request.method}; use {allowed}.",
            {"allow": allowed},
        )
    else:
        detail = f"cannot {request.method} {path}; /docs lists the routes."
    return Problem(error.status_code, detail, headers).response(request.scope)


def _methods(request: Request) -> list[str]:
    """All that the path takes. The router names only those of the first route that has it."""
    methods = [
        method
        for route in _ROUTES
        if isinstance(route, APIRoute) and route.matches(request.scope)[0] is not Match.NONE
        for method in route.methods or ()
    ]
    return [*methods, "HEAD"] if "GET" in methods else methods
