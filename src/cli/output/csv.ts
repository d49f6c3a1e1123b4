// Prints a report as CSV. It is fetched over REST, because only REST returns every row of every report.
import { once } from "node:events";
import http, { type IncomingMessage } from "node:http";
import https from "node:https";
import { createInterface } from "node:readline";
import { text } from "node:stream/consumers";
import type { Timestamp } from "@bufbuild/protobuf/wkt";
import { Code, ConnectError } from "@connectrpc/connect";
import { Option } from "commander";
import { endpointUrl, unquote } from "../../client/options.js";
import { PROJECT_HEADER, REVISION_HEADER } from "../../keys/headers.js";
import { formatTime } from "../../keys/time.js";
import { fromTimestamp } from "../../rpc/timestamps.js";
import { assertSupports } from "../old-replica.js";
import { type ProjectOptions, readApiKey } from "../remote.js";
import { print } from "./terminal.js";

const IDLE_TIMEOUT_MS = 30_000;
const CODES: Record<number, Code> = {
  400: Code.InvalidArgument,
  401: Code.Unauthenticated,
  403: Code.PermissionDenied,
  404: Code.NotFound,
  502: Code.Unavailable,
  503: Code.Unavailable,
  504: Code.Unavailable,
};

type Query = Record<string, string | boolean | Timestamp | undefined>;

export function csvOption(): Option {
  return new Option("--csv", "print every row as CSV, in the REST API's format").conflicts("json");
}

function urlOf(path: string, query: Query): URL {
  const url = new URL(`${endpointUrl(undefined).href.replace(/\/$/, "")}${path}?format=csv`);
  for (const [name, value] of Object.entries(query)) {
    if (value === undefined) continue;
    url.searchParams.set(name, typeof value === "object" ? formatTime(fromTimestamp(value)) : String(value));
  }
  return url;
}

function get(url: URL, project: string | undefined): Promise<IncomingMessage> {
  const headers = { authorization: `Bearer ${unquote(readApiKey())}`, ...(project && { [PROJECT_HEADER]: project }) };
  return new Promise((resolve, reject) => {
    const request = (url.protocol === "https:" ? https : http).get(url, { headers, timeout: IDLE_TIMEOUT_MS }, resolve);
    request.on("timeout", () => request.destroy(new Error("no answer in time")));
    request.on("error", (error) => reject(ConnectError.from(error, Code.Unavailable)));
  });
}

async function assertCsv(response: IncomingMessage): Promise<void> {
  const { statusCode = 0, headers } = response;
  if (statusCode === 200 && headers["content-type"]?.startsWith("text/csv")) return;
  const revision = headers[REVISION_HEADER]?.toString();
  if (revision === undefined) {
    const problem = `expected CSV, but got another response with status ${statusCode}. Check STRATHON_ENDPOINT, and that all replicas are upgraded`;
    throw new ConnectError(problem, CODES[statusCode] === Code.Unavailable ? Code.Unavailable : Code.Unknown);
  }
  assertSupports("--csv")(new Headers({ [REVISION_HEADER]: revision }));
  const { detail } = JSON.parse(await text(response)) as { detail?: string };
  throw new ConnectError(detail ?? `status ${statusCode}`, CODES[statusCode]);
}

async function copyToStdout(response: IncomingMessage): Promise<void> {
  // A name could contain terminal escape sequences, so only a pipe or a file gets the exact bytes.
  if (process.stdout.isTTY) {
    for await (const line of createInterface({ input: response, crlfDelay: Infinity })) await print([line]);
  } else {
    for await (const chunk of response) if (!process.stdout.write(chunk)) await once(process.stdout, "drain");
  }
}

export async function printCsv(path: string, query: Query, { project }: ProjectOptions): Promise<void> {
  const response = await get(urlOf(path, query), project);
  await assertCsv(response);
  await copyToStdout(response).catch(() => {
    throw new ConnectError("the download was interrupted, so the CSV is incomplete. Try again", Code.Unavailable);
  });
}
