import { timestampDate } from "@bufbuild/protobuf/wkt";
import type { CallOptions } from "@connectrpc/connect";
import type { JSX } from "preact";
import type { UsageInterval } from "../../../gen/strathon/auth/v1/usage_pb.js";
import { type Requests, requestsIn } from "../../client/display-text.js";
import { href } from "../route.js";
import { useSession } from "../session.js";
import { Card, type Column, Table } from "./layout.js";
import { Loaded, useLive } from "./load.js";
import { count, dayOf, inDays } from "./values.js";

const OUTCOMES = ["accepted", "forbidden", "limited"] as const;
const RANGES = [
  { id: "24h", label: "24 hours", interval: "hour", daysBack: 23 / 24 },
  { id: "7d", label: "7 days", interval: "hour", daysBack: 167 / 24 },
  { id: "30d", label: "30 days", interval: "day", daysBack: 29 },
] as const;

/** The period that the address names. */
export function useRange(): (typeof RANGES)[number] {
  const { query } = useSession();
  return RANGES.find(({ id }) => id === query.range) ?? RANGES[0];
}

/** One bar, split by outcome. The stylesheet says which way it grows. */
export function Bar({ counts, most }: { counts: Requests; most: number }): JSX.Element {
  return (
    <>
      {OUTCOMES.filter((outcome) => counts[outcome] > 0).map((outcome) => (
        <span key={outcome} class={outcome} style={{ flexBasis: `${(100 * Number(counts[outcome])) / most}%` }} />
      ))}
    </>
  );
}

/** Hours are in the reader's zone. A day is UTC's. */
function labelOf({ start }: UsageInterval, interval: string): string {
  const hour = { weekday: "short", hour: "2-digit", minute: "2-digit", hourCycle: "h23" } as const;
  if (!start) return "";
  return interval === "day" ? dayOf(start) : timestampDate(start).toLocaleString("en", hour);
}

/** The next round number whose half is whole. */
function ceilingOf(most: number): number {
  const unit = 10 ** Math.floor(Math.log10(Math.max(most, 1)));
  const steps = [1, 1.2, 1.6, 2, 3, 4, 5, 6, 8].map((step) => step * unit);
  return steps.find((top) => top >= most && top % 2 === 0) ?? 10 * unit;
}

function Chart({ data, interval }: { data: UsageInterval[]; interval: string }): JSX.Element {
  const most = Math.max(...data.map(requestsIn));
  const top = ceilingOf(most);
  const total = (outcome: keyof Requests): string => count(data.reduce((sum, row) => sum + row[outcome], 0n));
  const tip = (row: UsageInterval): string =>
    [labelOf(row, interval), ...OUTCOMES.map((outcome) => `${count(row[outcome])} ${outcome}`)].join("\n");
  const ticks = [data[0], data[data.length >> 1], data.at(-1)];
  const columns: Column<UsageInterval>[] = [
    { title: "From", cell: (row) => labelOf(row, interval) },
    ...OUTCOMES.map((title) => ({ title, class: "number", cell: (row: UsageInterval) => count(row[title]) })),
    { title: "Cost", class: "number wide", cell: (row) => count(row.cost) },
  ];
  return (
    <>
      <dl class="totals">
        {OUTCOMES.map((outcome) => (
          <div key={outcome}>
            <dt>
              <span class={`swatch ${outcome}`} /> {outcome}
            </dt>
            <dd>{total(outcome)}</dd>
          </div>
        ))}
      </dl>
      <div
        class="chart"
        role="img"
        aria-label={`Requests each ${interval}, at most ${count(most)}. The table has all.`}
      >
        <div class="scale">
          {[top, top / 2, 0].map((mark) => (
            <span key={mark}>{most > 0 && mark.toLocaleString("en", { notation: "compact" })}</span>
          ))}
        </div>
        <div class={data.length > 48 ? "bars dense" : "bars"}>
          {data.map((row, index) => (
            <div key={index} title={tip(row)}>
              <Bar counts={row} most={top} />
            </div>
          ))}
          {most === 0 && <p class="muted">No requests in this period.</p>}
        </div>
        <div class="ticks">
          {ticks.map((row, index) => (
            <span key={index}>{row && labelOf(row, interval)}</span>
          ))}
        </div>
      </div>
      {most > 0 && (
        <details>
          <summary>As a table</summary>
          <Table columns={columns} rows={data.toReversed()} />
        </details>
      )}
    </>
  );
}

interface Props {
  /** The address of the view that holds the card. */
  path: string;
  keyId?: string;
  options?: CallOptions;
}

/** The project's requests, or one key's. */
export function UsageCard({ path, keyId, options }: Props): JSX.Element {
  const { api } = useSession();
  const { id: chosen, interval, daysBack } = useRange();
  const load = useLive(
    async () => ({ interval, ...(await api.usage.getUsage({ keyId, interval, from: inDays(-daysBack) }, options)) }),
    [chosen],
  );
  const ranges = (
    <nav class="segments" aria-label="Period">
      {RANGES.map(({ id, label }) => (
        <a key={id} href={href(path, { range: id })} aria-current={id === chosen}>
          {label}
        </a>
      ))}
    </nav>
  );
  return (
    <Card title="Requests" actions={ranges}>
      <Loaded load={load}>{(series) => <Chart data={series.data} interval={series.interval} />}</Loaded>
    </Card>
  );
}
