import { type Logger, pino } from "pino";
import { redact } from "../keys/token.js";
import type { Config } from "./config.js";

/** JSON lines on stdout, or readable ones on a terminal. Nothing logs a key; every line is scrubbed regardless. */
export async function createLogger(level: Config["logLevel"]): Promise<Logger> {
  const options = {
    level,
    timestamp: pino.stdTimeFunctions.isoTime,
    formatters: { level: (label: string) => ({ level: label }) },
    hooks: { streamWrite: redact },
  };
  if (!process.stdout.isTTY) return pino(options);
  const { build } = await import("pino-pretty");
  return pino(options, build({ sync: true, singleLine: true, ignore: "pid,hostname" }));
}

/** Leaves out an error's other fields, in which Postgres quotes the rows involved. */
export function describeError(error: unknown): { code?: string; message: string; stack?: string } {
  if (!(error instanceof Error)) return { message: String(error) };
  const { code, message, stack } = error as NodeJS.ErrnoException;
  return code ? { code, message } : { message, stack };
}
