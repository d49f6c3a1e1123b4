"""The routes of a stand-in for a Strathon receiver: one for each way in which the real one checks a key."""

import auth
from deps import Session, needs
from fastapi import FastAPI, Request

app = FastAPI()


@app.post("/v1/traces", dependencies=[needs("traces:write"), needs("traces:write")])
async def ingest(request: Request, session: Session):
    """Resolves the key three times, as a route with a second guard and a check of its own would."""
    caller = await auth.resolve_api_key(session, request.headers.get("authorization"))
    return {"caller": caller, "tenant": session.tenant}


@app.get("/v1/traces", dependencies=[needs("traces:read")])
async def list_traces(session: Session):
    return {"tenant": session.tenant}


@app.get("/v1/policies", dependencies=[needs("policies:read")])
async def list_policies():
    return {"policies": []}


@app.post("/v1/intervention/sync", dependencies=[needs("policies:read")])
async def list_halts():
    return {"halts": [{"id": 1, "scope": "project", "state": "halted", "reason": "stop everything"}]}


@app.post("/v1/auth/admin-reset-password")
async def reset_password(request: Request, session: Session):
    """Goes around `_authenticated`."""
    return await auth.resolve_api_key(session, request.headers.get("authorization"), None)
