import type { JSX } from "preact";
import type { ApiKey } from "../../../gen/strathon/auth/v1/api_key_pb.js";
import { isLive, lastUseOf } from "../../client/display-text.js";
import { Adjustments } from "../parts/adjust.js";
import { Events } from "../parts/events.js";
import { Card, Empty, Facts, Page } from "../parts/layout.js";
import { Loaded, useLive, useLoad } from "../parts/load.js";
import { Meters } from "../parts/meters.js";
import { PeriodsCard } from "../parts/periods.js";
import { isExhausted } from "../parts/quota.js";
import { UsageCard } from "../parts/usage.js";
import { Chips, KeyLink, State, Time } from "../parts/values.js";
import { href } from "../route.js";
import { useSession } from "../session.js";
import { KeyActions } from "./key-actions.js";
import { useOwnPlan } from "./own-plan.js";

const HISTORY_SHOWN = 10;

/** The key that created this one may be in another project, where it cannot be read from here. */
function OtherKey({ id }: { id: string }): JSX.Element {
  const { api } = useSession();
  const name = useLoad(() => api.keys.getKey({ id }), [id]).value?.apiKey?.name;
  return name === undefined ? <code>{id}</code> : <KeyLink id={id} name={name} />;
}

function Settings({ of: key }: { of: ApiKey }): JSX.Element {
  const metadata = Object.entries(key.metadata).map(([name, value]) => (
    <div key={name}>
      <bdi class="muted">{name}</bdi> <bdi>{value}</bdi>
    </div>
  ));
  const facts = {
    Name: <bdi>{key.name}</bdi>,
    Id: <code>{key.id}</code>,
    Scopes: <Chips items={key.scopes} />,
    Addresses: key.allowedIps.length > 0 ? <Chips items={key.allowedIps} /> : "any",
    Created: <Time at={key.createdAt} />,
    "Created by": key.createdBy && <OtherKey id={key.createdBy} />,
    Succeeds: key.rotatedFromId && <OtherKey id={key.rotatedFromId} />,
    Rotated: key.deprecatedAt && <Time at={key.deprecatedAt} />,
    Expires: <Time at={key.expiresAt} />,
    Revoked: key.revokedAt && <Time at={key.revokedAt} />,
    "Last refused": key.lastRefusedAt && <Time at={key.lastRefusedAt} />,
    Metadata: metadata.length > 0 ? metadata : undefined,
  };
  return <Facts facts={facts} />;
}

/** Reads again whenever the key has been read again. */
function History({ of: key }: { of: ApiKey }): JSX.Element {
  const { api } = useSession();
  const load = useLoad(
    () => api.audit.listAuditEvents({ filter: `resource_id eq "${key.id}"`, limit: HISTORY_SHOWN }),
    [key],
  );
  const links = (
    <>
      {load.value?.nextCursor && <a href={href("/audit", { resource: key.id })}>See all</a>}
      <a href={href("/audit", { actor: key.id })}>Changes it made</a>
    </>
  );
  return (
    <Card title="History" actions={links}>
      <Loaded load={load}>
        {({ events }) => (events.length > 0 ? <Events events={events} /> : <Empty>No change is recorded.</Empty>)}
      </Loaded>
    </Card>
  );
}

export function KeyPage({ id }: { id: string }): JSX.Element {
  const { api, may } = useSession();
  const load = useLive(() => api.keys.getKey({ id }), []);
  const key = load.value?.apiKey;
  const isPlanSpent = isExhausted(useOwnPlan().value?.limitsUsed);
  const actions = key && !key.revokedAt && may("api_keys:write") && <KeyActions of={key} onChange={load.reload} />;
  // A rotated key shares its counters with its successor, and they are adjusted there.
  const isAdjustable = key && !key.revokedAt && !key.deprecatedAt && may("api_keys:write");
  return (
    <Page title={key?.name || "Key"} actions={actions}>
      <Loaded load={load}>
        {({ limitsUsed }) =>
          key && (
            <>
              <p class="subtitle">
                <State of={key} isExhausted={isExhausted(limitsUsed) || isPlanSpent} /> <code>{key.keyPrefix}…</code>
                <span class="muted">{lastUseOf(key)}</span>
                {isPlanSpent && isLive(key) && <span class="muted">Its project has used up a limit.</span>}
              </p>
              <UsageCard path={`/keys/${id}`} keyId={id} />
              <div class="columns">
                <Card title="Settings">
                  <Settings of={key} />
                </Card>
                <Card title="Limits">
                  <Meters uses={limitsUsed} />
                  {isAdjustable && (
                    <Adjustments
                      uses={limitsUsed}
                      adjust={(request, options) => api.keys.adjustKeyLimit({ id, ...request }, options)}
                      onChange={load.reload}
                    />
                  )}
                </Card>
              </div>
              <PeriodsCard limits={key.limits} keyId={id} />
              {may("audit:read") && <History of={key} />}
            </>
          )
        }
      </Loaded>
    </Page>
  );
}
