// Better Auth's api-key plugin behind node:http. LIMITED turns its rate limit on. It writes its 100 keys to KEYS_FILE.
import { randomBytes } from "node:crypto";
import { writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { apiKey } from "@better-auth/api-key";
import { betterAuth } from "better-auth";
import { getMigrations } from "better-auth/db/migration";
import pg from "pg";
import { answer, bearer, listen } from "./listen.js";

const options = {
  database: new pg.Pool({ connectionString: process.env.DATABASE_URL, max: 10 }),
  secret: randomBytes(32).toString("hex"),
  baseURL: "http://127.0.0.1",
  emailAndPassword: { enabled: true },
  rateLimit: { enabled: false },
  telemetry: { enabled: false },
  plugins: [apiKey({ rateLimit: { enabled: Boolean(process.env.LIMITED), timeWindow: 60_000, maxRequests: 1e9 } })],
};
await (await getMigrations(options)).runMigrations();
const auth = betterAuth(options);
const { user } = await auth.api.signUpEmail({
  body: { name: "bench", email: "bench@example.com", password: options.secret },
});
const keys = [];
while (keys.length < 100) keys.push((await auth.api.createApiKey({ body: { userId: user.id } })).key);
writeFileSync(process.env.KEYS_FILE, keys.join("\n"));

listen(
  createServer(async (request, response) => {
    const { valid, key } = await auth.api.verifyApiKey({ body: { key: bearer(request) } });
    answer(response, valid ? 200 : 401, JSON.stringify({ key_id: key?.id }));
  }),
);
