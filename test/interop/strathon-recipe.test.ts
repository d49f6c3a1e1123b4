import { expect, test } from "vitest";
import { freePort, start } from "../support/process.js";
import { DEFAULT_PROJECT, DEV_KEY, http, startService } from "../support/service.js";
import { accepting, blocks, PATH } from "./tools.js";

test("the replacement for a Strathon receiver's dependency, among stand-ins for what its module holds", async () => {
  const service = await startService();
  const port = await freePort();
  const code = `
import types, uvicorn
from uuid import UUID
from fastapi import FastAPI, HTTPException, Request
auth = types.SimpleNamespace(ApiKeyContext=dict)
async def _authenticated(*given): return "stock"
${blocks("docs/moving-from-strathon.md", "python")[0]}
app = FastAPI()
@app.get("/")
async def ask(request: Request): return await _authenticated(request, None, request.headers.get("authorization"))
uvicorn.run(app, port=${port})`;
  await accepting(port, start("python", ["-c", code], { env: { PATH, STRATHON_ENDPOINT: service.origin } }));
  const ask = (key) => http(`http://127.0.0.1:${port}`, "GET", "/", { key });
  const { id, key } = await service.mint({ allowed_ips: ["127.0.0.1"] });
  expect((await ask(key)).json).toMatchObject({ key_id: id, project_id: DEFAULT_PROJECT, scopes: ["traces:write"] });
  await service.rest("DELETE", `/v1/api_keys/${id}`);
  expect([(await ask(key)).status, (await ask("session")).json]).toEqual([401, "stock"]);
  await service.stop();
  expect((await ask(DEV_KEY)).status).toBe(503);
});
