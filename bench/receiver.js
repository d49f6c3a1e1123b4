// A Node receiver's side: 64 loops that verify keys in turn, through the client or with one RPC each.
// Arguments: the endpoint, the seconds, how to verify, the number of keys, and optionally the checkout whose client to use.
// "steady" goes through the client at 2,000 requests a second.
import { setTimeout as sleep, setImmediate as yieldToIo } from "node:timers/promises";
import { promisify } from "node:util";
import { credentials } from "@grpc/grpc-js";
import { keysUpTo } from "./keys.js";
import { ApiKeyService } from "./peers/grpc-service.js";
import { median, percentile } from "./stats.js";

const [endpoint, seconds, how, keyCount, checkout = new URL("..", import.meta.url).pathname] = process.argv.slice(2);
const { createManagementClient, createVerifier } = await import(`${checkout}/dist/src/client/index.js`);
const scopes = ["traces:write"];
const verifier = createVerifier({ endpoint });
const client = () => (authorization) => verifier.verify(authorization, { scopes });
const verify = {
  client,
  steady: client,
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
// Through a Buffer, so that each is one flat string, as a header from a socket is.
const headers = keysUpTo(Number(keyCount)).map((key) => Buffer.from(`Bearer ${key}`).toString());
const first = Math.floor(Math.random() * headers.length);
let total = 0;

async function verifyNext() {
  if (!(await verify(headers[(first + total++) % headers.length])).keyId) throw new Error("no identity");
}

async function measure(goesOn) {
  const times = [];
  const startedAt = performance.now();
  const loop = async () => {
    while (goesOn(performance.now() - startedAt)) {
      // Cached answers alone would never let a socket or a timer run, as a real receiver's requests do.
      await yieldToIo();
      const sentAt = performance.now();
      await verifyNext();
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

/** Says "steady" on stderr when it begins and when it ends, so that the service's CPU can be read in between. */
async function sendSteadily() {
  // The reports of the warm-up must not count.
  await sleep(4000);
  console.error("steady");
  const [startedAt, sent] = [performance.now(), []];
  while (sent.length < seconds * 2000) {
    while (sent.length < (performance.now() - startedAt) * 2) sent.push(verifyNext());
    await sleep(1);
  }
  await Promise.all(sent);
  await sleep(3000);
  console.error("steady");
  return { count: sent.length };
}

function heapBytes() {
  globalThis.gc();
  return process.memoryUsage().heapUsed;
}

const emptyBytes = heapBytes();
// The client meets every key twice, so that it holds both its answer and a usage report for it.
if (how === "client" || how === "steady") await measure(() => total < 2 * headers.length);
const megabytes = (heapBytes() - emptyBytes) / 1e6;
await measure((ms) => ms < 1500);
const result = how === "steady" ? await sendSteadily() : await measure((ms) => ms < seconds * 1000);
await verifier.close();
process.stdout.write(JSON.stringify({ ...result, total, megabytes }), () => process.exit());
