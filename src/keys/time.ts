/** Microseconds since 1970, which is the precision of Postgres. A Date would drop the last three digits. */
export type Micros = bigint;

export const EARLIEST: Micros = -62_135_596_800_000_000n;
export const LATEST: Micros = 253_402_300_799_999_999n;

const TIME =
  /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)? ?(?:Z|UTC|([+-])([01]\d|2[0-3])(?::?([0-5]\d))?)?)?$/i;

/** Reads ISO 8601, also with a space for the T. No zone means UTC. Undefined outside the years 1 to 9999. */
export function parseTime(text: string): Micros | undefined {
  const match = TIME.exec(text.trim());
  if (!match) return undefined;
  const [, date, clock = "00:00", seconds = "00", fraction = "", sign, hours = "0", minutes = "0"] = match;
  const iso = `${date}T${clock}:${seconds}.000Z`;
  const local = new Date(iso);
  // Date turns 30 February into a day of March.
  if (local.toJSON() !== iso) return undefined;
  const offsetMs = (sign === "-" ? -1 : 1) * (Number(hours) * 60 + Number(minutes)) * 60_000;
  const time = fromMillis(local.getTime() - offsetMs) + BigInt(fraction.padEnd(6, "0").slice(0, 6));
  return time >= EARLIEST && time <= LATEST ? time : undefined;
}

/** Reads seconds since 1970 or, past 2 × 10^10, milliseconds, as the Strathon receiver does. */
export function fromEpoch(count: number): Micros | undefined {
  const ms = Math.abs(count) > 2e10 ? count : count * 1000;
  return Math.abs(ms) <= Number(LATEST / 1000n) ? fromMillis(ms) : undefined;
}

/** Writes `2026-05-14T11:57:15.153470+00:00`. */
export function formatTime(time: Micros): string {
  const [seconds, micros] = splitSeconds(time);
  return `${new Date(Number(seconds) * 1000).toISOString().slice(0, 19)}.${String(micros).padStart(6, "0")}+00:00`;
}

export function formatOptionalTime(time: Micros | null): string | null {
  return time === null ? null : formatTime(time);
}

/** Whole seconds, rounded down, and the microseconds after them. */
export function splitSeconds(time: Micros): [seconds: bigint, micros: number] {
  const micros = ((time % 1_000_000n) + 1_000_000n) % 1_000_000n;
  return [(time - micros) / 1_000_000n, Number(micros)];
}

export function fromMillis(ms: number): Micros {
  return BigInt(Math.round(ms)) * 1000n;
}
