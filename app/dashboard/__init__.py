"""The dashboard: static files that talk to the same HTTP routes as any other client."""

from app.dashboard.routes import router

__all__ = ["router"]
