// Reads SCIM's filter grammar (RFC 7644, 3.4.2.2), in which `not` binds tightest and `or` loosest.
import { type Failure, invalid } from "../keys/failure.js";
import { checkText, checkTime, isUuid } from "../keys/input.js";
import { quote } from "../keys/token.js";
import { type Comparison, FIELDS, type Filter, OPERATORS, ORDERINGS } from "../store/audit/conditions.js";

const MAX_COMPARISONS = 50;
const MAX_DEPTH = 10;
/**
 * A quoted value, a word, or any other character. An unclosed quote consumes the rest, so the text is scanned only
 * once.
 */
const TOKEN = /"(?:[^"\\]|\\.)*"?|'[^']*'?|\w+|\S/gs;

function expected(what: string, token: string | undefined): Failure {
  return invalid("filter", `expected ${what}, but found ${token === undefined ? "the end" : quote(token)}`);
}

function oneOf<T extends string>(choices: readonly T[], token: string | undefined): T {
  const choice = choices.find((known) => known === token?.toLowerCase());
  if (choice) return choice;
  throw expected(`one of ${choices.join(", ")}`, token);
}

/** A JSON string, or anything in single quotes. */
function unquoted(token: string | undefined): string {
  if (token && /^'.*'$/s.test(token)) return token.slice(1, -1);
  try {
    if (token?.startsWith('"')) return JSON.parse(token);
  } catch {
    // Discard JSON.parse's message, because it quotes the input.
  }
  throw expected("a value in quotes", token);
}

function comparisonOf([first, second, third]: string[]): Comparison {
  const field = oneOf(FIELDS, first);
  const operator = oneOf(field === "occurred_at" ? ORDERINGS : OPERATORS, second);
  const value = checkText("filter", unquoted(third));
  if (field === "occurred_at") return { field, operator, value: checkTime("filter", value) };
  // UUIDs are stored in lower case, except for request ids, which are stored as the caller wrote them.
  return { field, operator, value: isUuid(value) && field !== "request_id" ? value.toLowerCase() : value };
}

/** Undefined if the text is blank. */
export function parseFilter(text: string): Filter | undefined {
  const tokens: string[] = checkText("filter", text).match(TOKEN) ?? [];
  let comparisons = 0;

  function skip(token: string): boolean {
    const isNext = tokens[0]?.toLowerCase() === token;
    if (isNext) tokens.shift();
    return isNext;
  }

  function series(operator: "and" | "or", part: () => Filter): Filter {
    const first = part();
    const parts = [first];
    while (skip(operator)) parts.push(part());
    return parts.length > 1 ? { operator, parts } : first;
  }

  function expression(depth: number): Filter {
    return series("or", () => series("and", () => term(depth)));
  }

  function term(depth: number): Filter {
    if (depth > MAX_DEPTH) throw invalid("filter", `nested more than ${MAX_DEPTH} deep`);
    if (skip("not")) return { operator: "not", parts: [term(depth + 1)] };
    if (skip("(")) {
      const inner = expression(depth + 1);
      if (!skip(")")) throw expected('"and", "or" or ")"', tokens[0]);
      return inner;
    }
    if (++comparisons > MAX_COMPARISONS) throw invalid("filter", `at most ${MAX_COMPARISONS} comparisons`);
    return comparisonOf(tokens.splice(0, 3));
  }

  if (tokens.length === 0) return undefined;
  const filter = expression(0);
  if (tokens.length > 0) throw expected('"and" or "or"', tokens[0]);
  return filter;
}
