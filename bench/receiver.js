// A Node receiver's side: 64 loops that verify keys in turn, through the client or with one RPC each.
import { setImmediate as yieldToIo } from "node:timers/promises";
import { promisify } from "node:util";
import { credentials } from "@grpc/grpc-js";
import { createManagementClient, createVerifier } from "../dist/src/client/index.js";
import { keysUpTo } from "./keys.js";
import { ApiKeyService } from "./peers/grpc-service.js";
import { median, percentile } from "./stats.js";

const [endpoint, seconds, how, keyCount] = process.argv.slice(2);
const scopes = ["traces:write"];
const verify = {
  client() {
    const verifier = createVerifier({ endpoint });
    return (authorization) => verifier.verify(authorization, { scopes });
  },
  connect() {
    const { keys } = createManagementClient({ endpoint, apiKey: "" });
    return (authorization) => keys.verifyKey({ authorization, requiredScopes: scopes });
  },
  grpc() {
    const client = new ApiKeyService(new URL(endpoint).host, credentials.createInsecure());
    const call = promisify(client.verifyKey.bind(client));
    return (authorization) => call({ authorization, requiredScopes: scopes });
  },
}[how]();
const headers = keysUpTo(Number(keyCount)).map((key) => `Bearer ${key}`);
let next = Math.floor(Math.random() * headers.length);

async function measure(duration) {
  const times = [];
  const startedAt = performance.now();
  const loop = async () => {
    while (performance.now() < startedAt + duration * 1000) {
      // Cached answers alone would never let a socket or a timer run, as a real receiver's requests do.
      await yieldToIo();
      const sentAt = performance.now();
      if (!(await verify(headers[next++ % headers.length])).keyId) throw new Error("no identity");
      times.push(performance.now() - sentAt);
    }
  };
  await Promise.all(Array.from({ length: 64 }, loop));
  return {
    rate: (times.length * 1000) / (performance.now() - startedAt),
    p50: median(times),
    p99: percentile(times, 0.99),
  };
}

await measure(1.5);
process.stdout.write(JSON.stringify(await measure(Number(seconds))), () => process.exit());
