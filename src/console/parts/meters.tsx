// How much of each limit is used.

import type { Timestamp } from "@bufbuild/protobuf/wkt";
import type { JSX } from "preact";
import { percentOf } from "../../client/display-text.js";
import { NEAR_PERCENT, perText } from "../../keys/limits.js";
import { Empty } from "./layout.js";
import { count, Time } from "./values.js";

export interface LimitUse {
  amount: bigint;
  per: string;
  used: bigint;
  resetsAt?: Timestamp | undefined;
}

/** The limit with the highest percentage used. A tie goes to the larger amount. */
export function fullestOf(uses: LimitUse[]): LimitUse | undefined {
  return uses.toSorted((a, b) => percentOf(b) - percentOf(a) || Number(b.amount - a.amount))[0];
}

export function Meter({ of: { amount, per, used } }: { of: LimitUse }): JSX.Element {
  return (
    <meter
      aria-label={`Used ${perText(per)}`}
      value={used >= amount ? 1 : Number(used) / Number(amount)}
      low={NEAR_PERCENT / 100 - 0.0001}
      high={0.9999}
      optimum={0}
    />
  );
}

export function Meters({ uses }: { uses: LimitUse[] }): JSX.Element {
  if (uses.length === 0) return <Empty>No limits.</Empty>;
  return (
    <ul class="meters">
      {uses.map((use) => (
        <li key={use.per}>
          <span>
            <strong>{count(use.used)}</strong> of {count(use.amount)} {perText(use.per)}
          </span>
          <span class="muted">
            {use.resetsAt && use.per !== "second" && (
              <>
                resets <Time at={use.resetsAt} />
              </>
            )}
          </span>
          <Meter of={use} />
        </li>
      ))}
    </ul>
  );
}
