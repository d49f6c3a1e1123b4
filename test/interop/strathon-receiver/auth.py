"""Stands in for a Strathon receiver's `auth` module. Its own table knows one key, and never hears of a revocation."""

import os
from dataclasses import dataclass
from uuid import UUID, uuid4

from fastapi import HTTPException


@dataclass(frozen=True)
class ApiKeyContext:
    key_id: UUID
    project_id: UUID
    key_prefix: str
    scopes: tuple[str, ...]


async def resolve_api_key(session, authorization, project_id_override=None):
    token = (authorization or "").split()[-1:]
    if token == [os.environ["KEY_IN_OLD_TABLE"]]:
        return ApiKeyContext(uuid4(), UUID(int=1), "old table", ("*",))
    if token == ["dashboard-session"] and project_id_override:
        return ApiKeyContext(uuid4(), project_id_override, "session", ("*",))
    raise HTTPException(401, "unknown to the receiver")
