// An empty VerifyKey handler on @grpc/grpc-js.
import { Server, ServerCredentials } from "@grpc/grpc-js";
import { ApiKeyService } from "./grpc-service.js";

const server = new Server();
server.addService(ApiKeyService.service, { verifyKey: (_call, done) => done(null, {}) });
server.bindAsync("127.0.0.1:0", ServerCredentials.createInsecure(), (_error, port) =>
  console.log(`listening on http://127.0.0.1:${port}`),
);
