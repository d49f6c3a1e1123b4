import { loadPackageDefinition } from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";

const proto = new URL("../../proto/strathon/auth/v1/api_key.proto", import.meta.url).pathname;

export const { ApiKeyService } = loadPackageDefinition(loadSync(proto)).strathon.auth.v1;
