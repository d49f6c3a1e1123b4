import { createServer } from "node:http";
import { expect } from "vitest";
import { eventually, listening } from "./process.js";

export const LOOPBACK_ONLY = { STRATHON_AUTH_WEBHOOK_HOSTS: "127.0.0.1" };

/** A webhook endpoint on loopback. `answer` returns a status, or else deals with the response itself. */
export async function startEndpoint(answer = () => 204) {
  const endpoint = { answer, posts: [] };
  const server = createServer((request, response) => {
    request.toArray().then(
      (chunks) => {
        const body = Buffer.concat(chunks).toString();
        const post = { path: request.url, headers: request.headers, body, ...JSON.parse(body) };
        endpoint.posts.push(post);
        const status = endpoint.answer(response, post);
        if (typeof status === "number") response.writeHead(status).end();
      },
      () => {},
    );
  });
  endpoint.url = `${await listening(server)}/hook`;
  endpoint.ids = () => endpoint.posts.map(({ data }) => data.id);
  endpoint.got = (count) => eventually(() => expect(endpoint.posts.length).toBeGreaterThanOrEqual(count), 40_000);
  return endpoint;
}

/** The stream calls, as one key. */
export function streamsOf(service, key, headers) {
  const rest = (verb, path, body) => service.rest(verb, `/v1/audit/streams${path}`, body, key, headers);
  const list = async () => (await rest("GET", "")).json.data;
  return {
    list,
    tryCreate: (body) => rest("POST", "", { name: "hook", ...body }),
    async create(url, body) {
      const { status, text, json } = await rest("POST", "", { name: "hook", url, ...body });
      expect(status, text).toBe(201);
      return json;
    },
    patch: ({ id }, body) => rest("PATCH", `/${id}`, body),
    remove: ({ id }) => rest("DELETE", `/${id}`),
    shows: ({ id }, fields) =>
      eventually(async () => expect((await list()).find((each) => each.id === id)).toMatchObject(fields), 40_000),
  };
}
