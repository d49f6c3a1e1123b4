"""A WebSocket behind the ASGI middleware, and another behind the FastAPI dependency."""

from fastapi import Depends, FastAPI, WebSocket
from strathon_auth import Verifier
from strathon_auth.asgi import RequireKey, identity_of
from strathon_auth.fastapi import require_key

verifier = Verifier(timeout=20)
app = FastAPI()
app.add_middleware(RequireKey, verifier=verifier, skip=lambda scope: scope["path"] == "/dependency")


@app.websocket("/middleware")
@app.websocket("/dependency", dependencies=[Depends(require_key(verifier))])
async def socket(websocket: WebSocket):
    await websocket.accept()
    await websocket.send_text(identity_of(websocket).key_id)
    await websocket.receive()
