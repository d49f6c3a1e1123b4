export function listen(server) {
  server.keepAliveTimeout = 75_000;
  server.listen(0, "127.0.0.1", () => console.log(`listening on http://127.0.0.1:${server.address().port}`));
}

export function answer(response, status, body) {
  response
    .writeHead(status, { "content-type": "application/json", "content-length": Buffer.byteLength(body) })
    .end(body);
}

export const bearer = (request) => request.headers.authorization.slice("Bearer ".length);
