"""Stands in for a Strathon receiver's `api/_deps.py`. The test adds a recipe to the end of a copy."""

from typing import Annotated
from uuid import UUID

import auth
from fastapi import Depends, HTTPException, Request


class DatabaseSession:
    """One for each request. `info` is the dictionary that a SQLAlchemy session keeps for its user."""

    def __init__(self):
        self.info = {}
        self.tenant = None


Session = Annotated[DatabaseSession, Depends(DatabaseSession)]


async def _authenticated(request, session, authorization, x_project_id=None):
    caller = await auth.resolve_api_key(session, authorization, x_project_id and UUID(x_project_id))
    session.tenant = caller.project_id
    return caller


def needs(scope):
    async def check(request: Request, session: Session):
        headers = request.headers
        caller = await _authenticated(request, session, headers.get("authorization"), headers.get("x-project-id"))
        if not {scope, "*"} & set(caller.scopes):
            raise HTTPException(403, f"needs {scope}")
        return caller

    return Depends(check)
