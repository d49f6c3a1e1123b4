// The console's few files. They are the same for everyone, so they need no key.
import { hash } from "node:crypto";
import { readFile } from "node:fs/promises";
import { promisify } from "node:util";
import { gzip } from "node:zlib";
import { sendWrongVerb } from "../gateway/respond.js";
import type { Handler } from "../wire/handlers.js";
import type { Response } from "../wire/request.js";

export const CONSOLE_PATH = "/console/";

const TYPES = {
  "index.html": "text/html; charset=utf-8",
  "main.js": "text/javascript; charset=utf-8",
  "style.css": "text/css; charset=utf-8",
  "icon.svg": "image/svg+xml",
};

const POLICY = [
  "default-src 'none'",
  ...["script", "style", "img", "connect"].map((kind) => `${kind}-src 'self'`),
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
];

const HEADERS = {
  "content-security-policy": POLICY.join("; "),
  "x-content-type-options": "nosniff",
  "x-frame-options": "DENY",
  "referrer-policy": "no-referrer",
  "cache-control": "no-cache",
  vary: "accept-encoding",
};

interface Asset {
  plain: Buffer;
  gzipped: Buffer;
  etag: string;
}

async function load(name: string): Promise<Asset> {
  const plain = await readFile(new URL(`../console/${name}`, import.meta.url));
  return { plain, gzipped: await promisify(gzip)(plain), etag: `W/"${hash("sha256", plain, "base64url")}"` };
}

function fileHandler(type: string, { plain, gzipped, etag }: Asset): Handler {
  return async ({ method, headers }, response) => {
    if (method !== "GET" && method !== "HEAD") return sendWrongVerb(response, ["GET"]);
    if (headers["if-none-match"] === etag) return void response.writeHead(304, { ...HEADERS, etag }).end();
    const body = /\bgzip(?!; ?q=0(?:\.0*)?(?:,|$))/.test(String(headers["accept-encoding"])) ? gzipped : plain;
    if (body === gzipped) response.setHeader("content-encoding", "gzip");
    response.writeHead(200, { ...HEADERS, etag, "content-type": type, "content-length": body.length });
    if (method === "HEAD") response.end();
    else response.end(body);
  };
}

/** The location is relative, so that it keeps a proxy's prefix. */
export async function redirectToConsole(response: Response, status: 302 | 308): Promise<void> {
  response.writeHead(status, { location: "console/", "x-content-type-options": "nosniff" }).end();
}

/** The handler for each path. The files are read now, since `npm ci` may remove them under a running service. */
export async function createConsoleHandlers(): Promise<Map<string, Handler>> {
  const handlers = new Map<string, Handler>([["/console", (_, response) => redirectToConsole(response, 308)]]);
  for (const [name, type] of Object.entries(TYPES)) {
    handlers.set(CONSOLE_PATH + (name === "index.html" ? "" : name), fileHandler(type, await load(name)));
  }
  return handlers;
}
