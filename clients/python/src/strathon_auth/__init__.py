"""Verifies API keys with strathon-auth.

The adapters are in `asgi`, `wsgi`, `fastapi` and `grpc`, and helpers for tests in `testing`.
"""

from ._verdict import Failure, Identity, LimitState
from ._verifier import Verifier

__all__ = ["Failure", "Identity", "LimitState", "Verifier"]
