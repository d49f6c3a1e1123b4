// The checks on a limit's schedule, which is its anchor and its time zone.
import { invalid } from "./failure.js";
import { LATEST } from "./time.js";
import { quote } from "./token.js";

/**
 * Excludes offsets, and three-letter names other than UTC and GMT. Postgres would read those as a fixed offset from UTC,
 * with no daylight saving.
 */
const ZONE_NAME = /^(?:UTC|GMT|(?![a-z]{3}$)[a-z][\w+/-]{1,63})$/i;

export interface ScheduleFields {
  anchor?: { seconds: bigint; nanos: number } | undefined;
  timeZone?: string | undefined;
  clearAnchor?: boolean;
  clearTimeZone?: boolean;
}

function checkAnchor(field: string, { seconds, nanos }: NonNullable<ScheduleFields["anchor"]>): number {
  if (nanos !== 0) throw invalid(field, "must be in whole seconds");
  if (seconds < 0n || seconds > LATEST / 1_000_000n) throw invalid(field, "must be in the years 1970 to 9999");
  return Number(seconds);
}

function isTimeZone(name: string): boolean {
  try {
    new Intl.DateTimeFormat("en", { timeZone: name });
    return ZONE_NAME.test(name);
  } catch {
    return false;
  }
}

function checkTimeZone(field: string, name: string): string {
  if (isTimeZone(name)) return name;
  throw invalid(field, `${quote(name)} is not an IANA time zone such as Europe/Berlin`);
}

/** In the result, a field is null if it is to be cleared, and undefined if the caller left it out. */
export function checkSchedule(
  path: string,
  given: ScheduleFields,
  isAllowed: boolean,
): { anchor: number | null | undefined; timeZone: string | null | undefined } {
  function read<In, Out>(
    name: string,
    value: In | undefined,
    clears: boolean | undefined,
    check: (field: string, value: In) => Out,
  ) {
    if (value === undefined) return clears ? null : undefined;
    if (!isAllowed) throw invalid(`${path}.${name}`, "is only for a limit per day, week or month");
    if (clears) throw invalid(`${path}.${name}`, "cannot be both set and cleared");
    return check(`${path}.${name}`, value);
  }
  return {
    anchor: read("anchor", given.anchor, given.clearAnchor, checkAnchor),
    timeZone: read("time_zone", given.timeZone, given.clearTimeZone, checkTimeZone),
  };
}
