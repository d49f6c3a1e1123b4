import { once } from "node:events";
import { createInterface } from "node:readline/promises";
import { redact } from "../../keys/token.js";

// Control characters, line separators, and the marks that reverse the direction of text.
const UNSAFE = /[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu;
const URL_PASSWORD = /(:\/\/[^\s:]*:)\S*@/g;

/** Writes as `\u001b` whatever could steer a terminal. Inside a JSON string that means the same character. */
export function escapeControls(text: string): string {
  return text.replace(UNSAFE, (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`);
}

export function printable(text: string): string {
  return escapeControls(redact(text).replace(URL_PASSWORD, "$1...@"));
}

/** For people. It goes to stderr, so that stdout can be piped. */
export function note(text: string): void {
  process.stderr.write(`${printable(text)}\n`);
}

/** Waits for a slow reader, so that a long list does not pile up in memory. */
export async function print(lines: string[]): Promise<void> {
  if (!process.stdout.write(lines.map((line) => `${escapeControls(line)}\n`).join("")))
    await once(process.stdout, "drain");
}

/** Undefined if stdout is no terminal. One that does not know its size says 0. */
export function terminalWidth(): number | undefined {
  return process.stdout.isTTY ? process.stdout.columns || 80 : undefined;
}

/** The lines on stdin. With no output stream, a terminal does not echo them. */
export async function* hiddenLines(request: string): AsyncIterable<string> {
  if (process.stdin.isTTY) note(request);
  const lines = createInterface({ input: process.stdin, terminal: process.stdin.isTTY });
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
