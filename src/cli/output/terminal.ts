import { once } from "node:events";
import { createInterface } from "node:readline/promises";
import { redact } from "../../keys/token.js";

// Control characters, line separators, and the marks that reverse the direction of text.
const UNSAFE = /[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu;
const URL_PASSWORD = /(:\/\/[^\s:]*:)\S*@/g;

/** Escapes characters that could control a terminal, as in `\u001b`. The value of a JSON string stays the same. */
export function escapeControls(text: string): string {
  return text.replace(UNSAFE, (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`);
}

export function printable(text: string): string {
  return escapeControls(redact(text).replace(URL_PASSWORD, "$1...@"));
}

/** Prints a message for the user on stderr, so that stdout can be piped. */
export function note(text: string): void {
  process.stderr.write(`${printable(text)}\n`);
}

/** Waits for a slow reader, so that a long list does not pile up in memory. */
export async function print(lines: string[]): Promise<void> {
  if (!process.stdout.write(lines.map((line) => `${escapeControls(line)}\n`).join("")))
    await once(process.stdout, "drain");
}

/** Undefined if stdout is not a terminal. A terminal that does not know its size reports 0, and is taken as 80 wide. */
export function terminalWidth(): number | undefined {
  return process.stdout.isTTY ? process.stdout.columns || 80 : undefined;
}

/** Reads lines from stdin. A terminal does not echo them, because readline is given no output stream. */
export async function* readHiddenLines(request: string): AsyncIterable<string> {
  const lines = createInterface({ input: process.stdin, terminal: process.stdin.isTTY });
  // The prompt comes second, because the terminal echoes whatever is pasted before the interface exists.
  if (process.stdin.isTTY) note(request);
  try {
    yield* lines.on("SIGINT", () => process.kill(process.pid, "SIGINT"));
  } finally {
    lines.close();
  }
}

/** Asks only on a terminal: a script has nobody to answer. */
export async function confirm(ask: () => string | Promise<string>, { yes }: { yes?: boolean }): Promise<void> {
  if (yes || !process.stdin.isTTY) return;
  const question = await ask();
  const terminal = createInterface({ input: process.stdin, output: process.stderr });
  const closed = once(terminal, "close").then(() => "");
  const answer = await Promise.race([terminal.question(`${printable(question)} [y/N] `).catch(() => ""), closed]);
  terminal.close();
  if (!/^y(?:es)?$/i.test(answer.trim())) throw new Error("cancelled; nothing was changed");
}
