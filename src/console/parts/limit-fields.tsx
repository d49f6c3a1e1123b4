// The part of a form that sets limits, with their anchors and time zones.
import type { Timestamp } from "@bufbuild/protobuf/wkt";
import type { JSX } from "preact";
import { useId } from "preact/hooks";
import { amountProblem, PERS, perText } from "../../keys/limits.js";
import { Group, localTime, timestampOf } from "./form.js";

const SCHEDULED = { day: "Daily", week: "Weekly", month: "Monthly" };
const OWN_TIME_ZONE = new Intl.DateTimeFormat().resolvedOptions().timeZone;

export interface Limit {
  amount: bigint;
  per: string;
  anchor?: Timestamp | undefined;
  timeZone?: string | undefined;
}

/** What is typed in each input, under names such as `month`, `month.anchor` and `month.timeZone`. */
export type LimitsDraft = Record<string, string>;

export function limitsDraftOf(limits: Limit[]): LimitsDraft {
  return Object.fromEntries(
    limits.flatMap(({ amount, per, anchor, timeZone = "" }) => [
      [per, String(amount)],
      [`${per}.anchor`, anchor ? localTime(anchor, "seconds") : ""],
      [`${per}.timeZone`, timeZone],
    ]),
  );
}

/** An anchor or a time zone that is as it was in `before` is left out, and so the service keeps it. */
export function limitsOf(draft: LimitsDraft, before: LimitsDraft = {}): Limit[] {
  function edited(name: string): string | undefined {
    const text = draft[name]?.trim() ?? "";
    return text === (before[name] ?? "") ? undefined : text;
  }
  return PERS.flatMap((per) => {
    const text = draft[per]?.trim();
    if (!text) return [];
    // Checked here, because protobuf cannot carry an invalid number to the service.
    const problem = amountProblem("limits", /^\d+$/.test(text) ? Number(text) : text);
    if (problem) throw problem;
    const [anchor, timeZone] = [edited(`${per}.anchor`), edited(`${per}.timeZone`)];
    return {
      amount: BigInt(text),
      per,
      anchor: timestampOf(anchor ?? ""),
      clearAnchor: anchor === "",
      timeZone: timeZone || undefined,
      clearTimeZone: timeZone === "",
    };
  });
}

export function LimitFields({
  draft,
  onInput,
}: {
  draft: LimitsDraft;
  onInput(draft: LimitsDraft): void;
}): JSX.Element {
  const timeZonesId = useId();
  const bind = (name: string) => ({
    value: draft[name] ?? "",
    onInput: (event: { currentTarget: HTMLInputElement }) => onInput({ ...draft, [name]: event.currentTarget.value }),
  });
  const scheduled = Object.entries(SCHEDULED).filter(([per]) => draft[per]?.trim());
  const hint =
    scheduled.length > 0
      ? `An anchor is a moment at which a window starts, and you type it in your own time zone (${OWN_TIME_ZONE}). ` +
        "A new anchor or time zone takes effect when the current window ends, or at once if nothing is spent in it."
      : "A limit per day, week or month can have an anchor and a time zone.";
  return (
    <Group name="limits" label="Limits" hint={`Leave an amount empty for no limit. ${hint}`}>
      <div class="amounts">
        {PERS.map((per) => (
          <label key={per}>
            {perText(per)}
            <input inputMode="numeric" {...bind(per)} />
          </label>
        ))}
      </div>
      {scheduled.map(([per, adjective]) => (
        <div key={per} class="schedule labelled">
          <label>
            {adjective} anchor
            <input type="datetime-local" step={1} {...bind(`${per}.anchor`)} />
          </label>
          <label>
            {adjective} time zone
            <input list={timeZonesId} placeholder="UTC" spellcheck={false} {...bind(`${per}.timeZone`)} />
          </label>
        </div>
      ))}
      <datalist id={timeZonesId}>
        {scheduled.length > 0 && Intl.supportedValuesOf("timeZone").map((name) => <option key={name} value={name} />)}
      </datalist>
    </Group>
  );
}
