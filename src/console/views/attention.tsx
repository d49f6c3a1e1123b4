import { timestampMs } from "@bufbuild/protobuf/wkt";
import { Code } from "@connectrpc/connect";
import type { ComponentChildren, JSX } from "preact";
import type { ApiKey } from "../../../gen/strathon/auth/v1/api_key_pb.js";
import type { Project } from "../../../gen/strathon/auth/v1/project_pb.js";
import { isLive, percentOf } from "../../client/display-text.js";
import { ignoreCodes, type Services } from "../../client/services.js";
import { DEV_KEY_ID } from "../../keys/dev-key.js";
import { NEAR_PERCENT, perText } from "../../keys/limits.js";
import { SPAN_MS } from "../../keys/usage.js";
import { Card, Empty } from "../parts/layout.js";
import { Loaded, useLive, useLoad } from "../parts/load.js";
import { fullestOf, type LimitUse } from "../parts/meters.js";
import { isExhausted } from "../parts/quota.js";
import { count, KeyLink, ProjectLink, Time } from "../parts/values.js";
import { href } from "../route.js";
import { useSession } from "../session.js";
import { type FilterId, KEY_FILTERS } from "./key-filters.js";

const MOST_SHOWN = 3;

interface Concern {
  title: string;
  /** Leads to all of them. */
  filter?: FilterId;
  keys: ApiKey[];
  detail(key: ApiKey): ComponentChildren;
}

function isStillUsed({ lastUsedAt, deprecatedAt }: ApiKey): boolean {
  if (!lastUsedAt || !deprecatedAt) return false;
  return timestampMs(lastUsedAt) > Math.max(timestampMs(deprecatedAt), Date.now() - SPAN_MS.day);
}

function LimitUseOf({ of: key }: { of: ApiKey }): JSX.Element {
  const { keys } = useSession().api;
  const uses = useLoad(() => keys.getKey({ id: key.id }), [key]).value?.limitsUsed;
  return <>{isExhausted(uses) ? "out of quota" : `${NEAR_PERCENT}% or more is used`}</>;
}

/** One call after another, so that an open console takes only one of the service's connections. */
async function readConcerns({ keys }: Services): Promise<Concern[]> {
  const list = async (filter: FilterId): Promise<ApiKey[]> =>
    (await keys.listKeys(KEY_FILTERS[filter].request())).apiKeys;
  const plain = async (filter: FilterId, detail: Concern["detail"]): Promise<Concern> => ({
    title: KEY_FILTERS[filter].label,
    filter,
    keys: await list(filter),
    detail,
  });
  const lastUse = ({ lastUsedAt }: ApiKey): ComponentChildren =>
    lastUsedAt ? (
      <>
        used <Time at={lastUsedAt} />
      </>
    ) : (
      "never used"
    );
  const dev = await keys.getKey({ id: DEV_KEY_ID }).catch(ignoreCodes(Code.NotFound));
  const concerns: Concern[] = [
    {
      title: "The public dev key is live",
      keys: dev?.apiKey && isLive(dev.apiKey) ? [dev.apiKey] : [],
      detail: () => "anyone can use it",
    },
    {
      title: "Ended, but still being tried",
      filter: "refused",
      // A replica of 0.2.0 cannot tell which they are. A key that was enabled again is no longer a concern.
      keys: (await list("refused").catch(ignoreCodes(Code.FailedPrecondition)))?.filter((key) => !isLive(key)) ?? [],
      detail: (key) => (
        <>
          tried <Time at={key.lastRefusedAt} />
        </>
      ),
    },
    await plain("limit", (key) => <LimitUseOf of={key} />),
    {
      title: "Rotated, but still in use",
      filter: "rotated",
      keys: (await list("rotated")).filter(isStillUsed),
      detail: lastUse,
    },
    await plain("expiring", ({ expiresAt }) => <Time at={expiresAt} />),
    await plain("unused", lastUse),
  ];
  return concerns.filter((concern) => concern.keys.length > 0);
}

function Item({ title, filter, keys, detail }: Concern): JSX.Element {
  return (
    <section class={filter ? "concern" : "concern grave"}>
      <h3>{title}</h3>
      <ul>
        {keys.slice(0, MOST_SHOWN).map((key) => (
          <li key={key.id}>
            <KeyLink id={key.id} name={key.name} />
            <span class="muted">{detail(key)}</span>
          </li>
        ))}
      </ul>
      {keys.length > MOST_SHOWN && (
        <a href={href("/keys", { show: filter })} aria-label={`See all: ${title}`}>
          See all
        </a>
      )}
    </section>
  );
}

/** A replica of 0.2.0 cannot tell which they are, and then none are shown. */
async function readProjectsNearLimit({ projects }: Services): Promise<Project[]> {
  const page = await projects
    .listProjects({ nearLimit: true, limit: MOST_SHOWN + 1 })
    .catch(ignoreCodes(Code.FailedPrecondition));
  return page?.projects ?? [];
}

function ProjectsNearLimit({ projects }: { projects: Project[] }): JSX.Element {
  const title = "Projects near a limit";
  return (
    <section class="concern">
      <h3>{title}</h3>
      <ul>
        {projects.slice(0, MOST_SHOWN).map(({ slug, name, limitsUsed }) => {
          const use = fullestOf(limitsUsed);
          return (
            <li key={slug}>
              <ProjectLink slug={slug} name={name} />
              <span class="muted">{use && `${count(percentOf(use))}% is used`}</span>
            </li>
          );
        })}
      </ul>
      {projects.length > MOST_SHOWN && (
        <a href={href("/projects", { show: "limit" })} aria-label={`See all: ${title}`}>
          See all
        </a>
      )}
    </section>
  );
}

function PlanNearLimit({ uses }: { uses: LimitUse[] }): JSX.Element {
  return (
    <section class="concern">
      <h3>This project is near a limit</h3>
      <ul>
        {uses.map((use) => (
          <li key={use.per}>
            The limit {perText(use.per)} <span class="muted">{count(percentOf(use))}% is used</span>
          </li>
        ))}
      </ul>
    </section>
  );
}

export function Attention({ planUses }: { planUses: LimitUse[] }): JSX.Element {
  const nearUses = planUses.filter((use) => percentOf(use) >= NEAR_PERCENT);
  const { api, caller, home, may, query } = useSession();
  // The overview of another project is about that project alone.
  const isAtHome = !query.project || [caller.project, caller.projectId].includes(query.project);
  const load = useLive(
    async () => ({
      concerns: await readConcerns(api),
      projects: isAtHome && may("projects:manage") ? await readProjectsNearLimit(home) : [],
    }),
    [],
  );
  return (
    <Card title="Needs attention">
      <Loaded load={load}>
        {({ concerns, projects }) => (
          <>
            {nearUses.length > 0 && <PlanNearLimit uses={nearUses} />}
            {concerns.map((concern) => (
              <Item key={concern.title} {...concern} />
            ))}
            {projects.length > 0 && <ProjectsNearLimit projects={projects} />}
            {nearUses.length + concerns.length + projects.length === 0 && <Empty>Nothing does.</Empty>}
          </>
        )}
      </Loaded>
    </Card>
  );
}
