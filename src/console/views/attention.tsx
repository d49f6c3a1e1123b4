import { timestampMs } from "@bufbuild/protobuf/wkt";
import { Code } from "@connectrpc/connect";
import type { ComponentChildren, JSX } from "preact";
import type { ApiKey } from "../../../gen/strathon/auth/v1/api_key_pb.js";
import { type Services, unless } from "../../client/services.js";
import { isLive } from "../../client/words.js";
import { DEV_KEY_ID } from "../../keys/dev-key.js";
import { NEAR_PERCENT } from "../../keys/limits.js";
import { SPAN_MS } from "../../keys/usage.js";
import { Card, Empty } from "../parts/layout.js";
import { Loaded, useLive } from "../parts/load.js";
import { KeyLink, Time } from "../parts/values.js";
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
  const dev = await keys.getKey({ id: DEV_KEY_ID }).catch(unless(Code.NotFound));
  const concerns: Concern[] = [
    {
      title: "The public dev key is live",
      keys: dev?.apiKey && isLive(dev.apiKey) ? [dev.apiKey] : [],
      detail: () => "anyone can use it",
    },
    await plain("limit", () => `${NEAR_PERCENT}% or more is used`),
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

export function Attention(): JSX.Element {
  const { api } = useSession();
  const load = useLive(() => readConcerns(api), []);
  return (
    <Card title="Needs attention">
      <Loaded load={load}>
        {(concerns) =>
          concerns.length > 0 ? (
            concerns.map((concern) => <Item key={concern.title} {...concern} />)
          ) : (
            <Empty>Nothing does.</Empty>
          )
        }
      </Loaded>
    </Card>
  );
}
