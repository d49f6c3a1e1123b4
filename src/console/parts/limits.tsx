import type { Timestamp } from "@bufbuild/protobuf/wkt";
import type { JSX } from "preact";
import { amountProblem, NEAR_PERCENT, PERS, perText } from "../../keys/limits.js";
import { Group } from "./form.js";
import { Empty } from "./layout.js";
import { count, Time } from "./values.js";

interface Limit {
  amount: bigint;
  per: string;
}

/** What is typed for each window. */
export type Amounts = Record<string, string>;

export function amountsOf(limits: Limit[]): Amounts {
  return Object.fromEntries(limits.map(({ amount, per }) => [per, String(amount)]));
}

export function limitsOf(amounts: Amounts): Limit[] {
  return PERS.flatMap((per) => {
    const text = amounts[per]?.trim();
    if (!text) return [];
    // Protobuf cannot carry any other number to the service, for it to refuse.
    const problem = amountProblem("limits", /^\d+$/.test(text) ? Number(text) : text);
    if (problem) throw problem;
    return [{ amount: BigInt(text), per }];
  });
}

export function LimitFields({ amounts, onInput }: { amounts: Amounts; onInput(amounts: Amounts): void }): JSX.Element {
  return (
    <Group name="limits" label="Limits" hint="Leave one empty for no limit. Windows are in UTC.">
      <div class="amounts">
        {PERS.map((per) => (
          <label key={per}>
            {perText(per)}
            <input
              inputMode="numeric"
              value={amounts[per] ?? ""}
              onInput={(event) => onInput({ ...amounts, [per]: event.currentTarget.value })}
            />
          </label>
        ))}
      </div>
    </Group>
  );
}

export function Meters({
  uses,
}: {
  uses: (Limit & { used: bigint; resetsAt?: Timestamp | undefined })[];
}): JSX.Element {
  if (uses.length === 0) return <Empty>No limits.</Empty>;
  return (
    <ul class="meters">
      {uses.map(({ amount, per, used, resetsAt }) => {
        const share = used >= amount ? 1 : Number(used) / Number(amount);
        return (
          <li key={per}>
            <span>
              <strong>{count(used)}</strong> of {count(amount)} {perText(per)}
            </span>
            <span class="muted">
              {resetsAt && per !== "second" && (
                <>
                  resets <Time at={resetsAt} />
                </>
              )}
            </span>
            <meter
              aria-label={`Used ${perText(per)}`}
              value={share}
              low={NEAR_PERCENT / 100 - 0.0001}
              high={0.9999}
              optimum={0}
            />
          </li>
        );
      })}
    </ul>
  );
}
