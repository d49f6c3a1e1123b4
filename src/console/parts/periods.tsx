// What was spent in each window of a key's or a project's limits.
import { type Timestamp, timestampDate } from "@bufbuild/protobuf/wkt";
import { type CallOptions, Code } from "@connectrpc/connect";
import type { JSX } from "preact";
import { useState } from "preact/hooks";
import type { Period } from "../../../gen/strathon/auth/v1/usage_pb.js";
import { PERIOD_PERS, perText } from "../../keys/limits.js";
import { hasCode } from "../api.js";
import { useSession } from "../session.js";
import { Card, type Column, Empty, Table } from "./layout.js";
import type { Limit } from "./limit-fields.js";
import { Loaded, useLoad } from "./load.js";
import { count } from "./values.js";

const PAGE = 12;

/** A window that starts at midnight on its limit's own clock needs only its date. */
function boundaryText(at: Timestamp | undefined, timeZone: string): string {
  if (!at) return "";
  const date = timestampDate(at);
  const day = date.toLocaleDateString("en", { dateStyle: "medium", timeZone });
  const time = date.toLocaleTimeString("en-GB", { timeZone });
  return time === "00:00:00" ? day : `${day}, ${time.replace(/:00$/, "")}`;
}

function columnsFor(limits: Limit[]): Column<Period>[] {
  const zoneOf = ({ per }: Period): string => limits.find((limit) => limit.per === per)?.timeZone ?? "UTC";
  const limitText = (period: Period): string => `${perText(period.per)}, ${zoneOf(period)}`;
  const state = ({ closed }: Period): JSX.Element => (
    <span class={closed ? "state" : "state live"}>{closed ? "closed" : "open"}</span>
  );
  return [
    {
      title: "From",
      class: "wraps",
      cell: (period) => (
        <>
          {boundaryText(period.start, zoneOf(period))}
          <div class="narrow muted">
            {limitText(period)} {!period.closed && state(period)}
          </div>
        </>
      ),
    },
    { title: "Until", class: "wide", cell: (period) => boundaryText(period.end, zoneOf(period)) },
    { title: "Limit", class: "wide", cell: limitText },
    { title: "State", class: "wide", cell: state },
    {
      title: "Used",
      class: "number",
      cell: ({ used, amount }) => (
        <>
          {count(used)}
          <div class="narrow muted">of {count(amount)}</div>
        </>
      ),
    },
    { title: "Amount", class: "number wide", cell: ({ amount }) => count(amount) },
  ];
}

interface Props {
  /** The periods are read again whenever these have been. */
  limits: Limit[];
  keyId?: string;
  options?: CallOptions;
}

export function PeriodsCard({ limits, keyId, options }: Props): JSX.Element | null {
  const { api } = useSession();
  const [cursors, setCursors] = useState<string[]>([]);
  const cursor = cursors.at(-1);
  const load = useLoad(() => api.usage.listPeriods({ keyId, cursor, limit: PAGE }, options), [cursor, limits]);
  // A limit that was removed leaves its periods behind.
  const hasAny =
    cursor || load.value?.data.length || limits.some(({ per }) => PERIOD_PERS.some((each) => each === per));
  if (!hasAny) return null;
  if (hasCode(load.error, Code.Unimplemented)) {
    return (
      <Card title="Periods">
        <Empty>The replica that answered is too old to list periods.</Empty>
      </Card>
    );
  }
  const next = load.value?.nextCursor;
  const turnTo = (wanted: string[]) => (): void => void (load.isBusy || setCursors(wanted));
  return (
    <Card title="Periods">
      <Loaded load={load}>
        {({ data }) =>
          data.length > 0 ? (
            <Table columns={columnsFor(limits)} rows={data} />
          ) : (
            <Empty>Nothing has been spent yet.</Empty>
          )
        }
      </Loaded>
      {(cursor || next) && (
        <nav class="pager" aria-label="Pages of periods">
          <button type="button" disabled={!cursor} onClick={turnTo(cursors.slice(0, -1))}>
            Newer
          </button>
          <button type="button" disabled={!next} onClick={turnTo([...cursors, next ?? ""])}>
            Older
          </button>
        </nav>
      )}
    </Card>
  );
}
