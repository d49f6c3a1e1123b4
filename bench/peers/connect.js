// An empty VerifyKey handler on connectNodeAdapter.
import { createServer } from "node:http";
import { connectNodeAdapter } from "@connectrpc/connect-node";
import { ApiKeyService } from "../../dist/src/client/index.js";
import { listen } from "./listen.js";

listen(
  createServer(connectNodeAdapter({ routes: (router) => router.rpc(ApiKeyService.method.verifyKey, () => ({})) })),
);
