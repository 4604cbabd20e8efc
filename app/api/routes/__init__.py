"""The routes. Their docstrings are shown at /docs."""

from fastapi import APIRouter

from app.api.docs import REFUSALS


def new_router(tag: str) -> APIRouter:
    """A route's function names it, in the OpenAPI document and in the metrics."""
    return APIRouter(
        tags=[tag], responses=REFUSALS, generate_unique_id_function=lambda route: route.name
    )
