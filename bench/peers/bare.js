// The ceiling: node:http sending the service's own response body, ready-made.
import { createServer } from "node:http";
import { endOfTurn } from "../../dist/src/verify/event-loop-turn.js";
import { answer, listen } from "./listen.js";

const body = process.env.BODY;
const atOnce = (_request, response) => answer(response, 200, body);
// The service's way of writing, which is no part of authentication, so the ceiling is measured with it too.
const together = (_request, response) => endOfTurn().then(() => answer(response, 200, body));
listen(createServer(process.env.TOGETHER ? together : atOnce));
