// The flags for the anchor and the time zone, which apply to every limit per day, week or month.
import type { Timestamp } from "@bufbuild/protobuf/wkt";
import { type Command, Option } from "commander";
import { invalid } from "../../keys/failure.js";
import { PERIOD_PERS } from "../../keys/limits.js";
import { oldReplicaError } from "../old-replica.js";
import type { LimitOptions } from "./limits.js";
import { time } from "./values.js";

interface LimitFields {
  amount: bigint;
  per: string;
}

export interface ScheduleOptions extends LimitOptions {
  anchor?: Timestamp;
  timeZone?: string;
  clearAnchor?: boolean;
  clearTimeZone?: boolean;
}

export function withSchedule(command: Command): Command {
  return command
    .option(
      "--anchor <time>",
      "count each day, week or month of a limit from this time, such as the customer's sign-up",
      time("--anchor"),
    )
    .option("--time-zone <name>", "the time zone of daily, weekly and monthly limits, such as Europe/Berlin");
}

export function withClearSchedule(command: Command): Command {
  return command
    .addOption(
      new Option("--clear-anchor", "remove the anchor, so that limits follow the calendar").conflicts([
        "anchor",
        "clearLimits",
      ]),
    )
    .addOption(
      new Option("--clear-time-zone", "remove the time zone, so that limits follow UTC").conflicts([
        "timeZone",
        "clearLimits",
      ]),
    );
}

export function scheduleFlags(options: ScheduleOptions): Record<string, unknown> {
  return {
    "--anchor": options.anchor,
    "--time-zone": options.timeZone,
    "--clear-anchor": options.clearAnchor,
    "--clear-time-zone": options.clearTimeZone,
  };
}

function firstScheduleFlag(options: ScheduleOptions): string | undefined {
  return Object.entries(scheduleFlags(options)).find(([, value]) => value !== undefined)?.[0];
}

/** The limits to send. The service keeps an anchor or a time zone that they leave out. */
export function scheduledLimits(
  options: ScheduleOptions,
  limits: LimitFields[] | undefined = options.limit,
): LimitFields[] | undefined {
  const flag = firstScheduleFlag(options);
  if (flag === undefined) return limits;
  const hasPeriods = ({ per }: LimitFields): boolean => PERIOD_PERS.some((known) => known === per);
  if (!limits?.some(hasPeriods)) throw invalid(flag, "needs a limit per day, week or month");
  const { anchor, timeZone, clearAnchor, clearTimeZone } = options;
  const schedule = { anchor, timeZone, clearAnchor, clearTimeZone };
  return limits.map((limit) => ({ amount: limit.amount, per: limit.per, ...(hasPeriods(limit) && schedule) }));
}

/**
 * Returns the limits and the ETag for an update. An update that changes only a schedule must still send the current
 * amounts. It sends their ETag too, so that it cannot undo a top-up made in between.
 */
export async function limitsForUpdate(
  options: ScheduleOptions & { ifMatch?: string },
  read: () => Promise<{ limits: LimitFields[] | undefined; etag: string }>,
): Promise<{ limits: LimitFields[] | undefined; etag: string | undefined }> {
  const flag = firstScheduleFlag(options);
  if (flag === undefined || options.limit || options.clearLimits) {
    return { limits: scheduledLimits(options), etag: options.ifMatch };
  }
  const { limits, etag } = await read();
  if (etag === "") throw oldReplicaError(`which does not support ${flag}. Nothing was changed`);
  return { limits: scheduledLimits(options, limits), etag: options.ifMatch ?? etag };
}
