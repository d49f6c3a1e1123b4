import type { JSX } from "preact";
import type { KeyUsage } from "../../../gen/strathon/auth/v1/usage_pb.js";
import { requestsIn } from "../../client/display-text.js";
import { Card, type Column, Empty, Page, Table } from "../parts/layout.js";
import { Loaded, useLive } from "../parts/load.js";
import { Bar, UsageCard, useRange } from "../parts/usage.js";
import { count, dayOf, inDays, KeyLink } from "../parts/values.js";
import { useSession } from "../session.js";
import { Attention } from "./attention.js";
import { OwnPlan, useOwnPlan } from "./own-plan.js";

function columnsFor(most: number): Column<KeyUsage>[] {
  return [
    { title: "Key", class: "main", cell: ({ keyId, name }) => <KeyLink id={keyId} name={name} /> },
    {
      title: "Share",
      class: "wide",
      cell: (row) => (
        <div class="share">
          <Bar counts={row} most={most} />
        </div>
      ),
    },
    { title: "Requests", class: "number", cell: (row) => count(requestsIn(row)) },
    { title: "Refused", class: "number", cell: ({ forbidden, limited }) => count(forbidden + limited) },
  ];
}

function Busiest(): JSX.Element {
  const { api } = useSession();
  const { daysBack } = useRange();
  const load = useLive(() => api.usage.listKeyUsage({ from: inDays(-daysBack), limit: 10 }), [daysBack]);
  return (
    <Card title="Busiest keys" actions={<span class="muted">since {dayOf(inDays(-daysBack))}, UTC</span>}>
      <Loaded load={load}>
        {({ data }) =>
          data[0] ? (
            <Table columns={columnsFor(requestsIn(data[0]))} rows={data} />
          ) : (
            <Empty>No key has been used in this period.</Empty>
          )
        }
      </Loaded>
    </Card>
  );
}

export function Overview(): JSX.Element {
  const plan = useOwnPlan();
  return (
    <Page title="Overview">
      <UsageCard path="/" />
      <div class="columns">
        <Busiest />
        <div class="stack">
          <OwnPlan load={plan} />
          <Attention planUses={plan.value?.limitsUsed ?? []} />
        </div>
      </div>
    </Page>
  );
}
