// Parses one line of an export. It is strict, so that anyone who reads a verified line, with any JSON parser, sees
// exactly the event that was hashed.
import { quote } from "../keys/token.js";
import { type EventJson, LEAF_FIELDS } from "./event.js";

const FIELDS: string[] = [...LEAF_FIELDS, "action_category", "outcome", "sequence_no", "leaf_hash"];
const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;

/** The log or its checkpoint failed verification. Any other error means that the log could not be checked. */
export class Mismatch extends Error {}

function parseObject(line: string): EventJson {
  let value: unknown;
  try {
    value = JSON.parse(line);
  } catch {
    throw new Mismatch("it is not valid JSON");
  }
  if (typeof value !== "object" || value === null || Array.isArray(value))
    throw new Mismatch("it is not a JSON object");
  return value as EventJson;
}

/**
 * Rejects a line that JSON.parse has read inexactly, by rounding a number or dropping a duplicate key. Differences in
 * spacing, order and escapes are allowed.
 */
function assertNothingLost(line: string, event: EventJson): void {
  const rewritten = JSON.stringify(event);
  if (rewritten === line) return;
  const tokens = line.match(STRING_OR_NUMBER) ?? [];
  const number = tokens.find((token) => !token.startsWith('"') && String(Number(token)) !== token);
  if (number) throw new Mismatch(`the number ${quote(number)} is not written as the service writes numbers`);
  if (tokens.length !== (rewritten.match(STRING_OR_NUMBER) ?? []).length) throw new Mismatch("it has a duplicate key");
}

export function parseEvent(line: string): EventJson {
  const event = parseObject(line);
  assertNothingLost(line, event);
  const missing = FIELDS.find((name) => !(name in event));
  if (missing) throw new Mismatch(`it lacks the field ${missing}`);
  const extra = Object.keys(event).find((name) => !FIELDS.includes(name));
  if (extra !== undefined) throw new Mismatch(`it has the extra field ${quote(extra)}`);
  // The leaf's hash does not cover these two fields, so check that they have the only values that they can have.
  if (event.action_category !== (event.resource as EventJson | null)?.type) {
    throw new Mismatch("its action_category differs from its resource's type");
  }
  if (event.outcome !== "allow") throw new Mismatch('its outcome is not "allow"');
  return event;
}
