// The ceiling: node:http sending the service's own response body, ready-made.
import { createServer } from "node:http";
import { answer, listen } from "./listen.js";

const body = process.env.BODY;
listen(createServer((_request, response) => answer(response, 200, body)));
