import { timestampMs } from "@bufbuild/protobuf/wkt";
import type { Command } from "commander";
import { type ApiKey, ApiKeySchema } from "../../../../gen/strathon/auth/v1/api_key_pb.js";
import { stateOf, when } from "../../../client/display-text.js";
import { assertUnderstood } from "../../../client/services.js";
import { NEAR_PERCENT } from "../../../keys/limits.js";
import { MAX_PAGE } from "../../../rpc/paging.js";
import { assertSupports } from "../../old-replica.js";
import { resolveKeyId } from "../../options/resolve-id.js";
import { duration, timestampIn } from "../../options/values.js";
import { fieldColumn, type OutputOptions, printList } from "../../output/print.js";
import type { Column } from "../../output/table.js";
import { connect, type ProjectOptions, paginate, projectCommand } from "../../remote.js";

interface Options extends OutputOptions, ProjectOptions {
  includeRevoked?: boolean;
  search?: string;
  unusedFor?: number;
  refusedSince?: number;
  expiresWithin?: number;
  createdBy?: string;
  rotated?: boolean;
  nearLimit?: boolean;
  excludeExpired?: boolean;
}

const ON_TERMINAL: Column<ApiKey>[] = [
  { title: "NAME", text: (key) => key.name, kind: "free text" },
  { title: "PREFIX", text: (key) => key.keyPrefix },
  { title: "STATE", text: stateOf },
  { title: "LAST USED", text: (key) => when(key.lastUsedAt) },
  { title: "EXPIRES", text: (key) => when(key.expiresAt) },
  { title: "SCOPES", text: (key) => key.scopes.join(), kind: "free text" },
];

const LAST_REFUSED: Column<ApiKey> = { title: "LAST REFUSED", text: (key) => when(key.lastRefusedAt) };

async function listKeys(options: Options): Promise<void> {
  const { search, unusedFor, expiresWithin, rotated, nearLimit } = options;
  const client = connect(options);
  const unusedSince = unusedFor === undefined ? undefined : timestampIn(-unusedFor);
  const refusedSince = options.refusedSince === undefined ? undefined : timestampIn(-options.refusedSince);
  const includeRevoked = options.includeRevoked || refusedSince !== undefined;
  const expiresBefore = expiresWithin === undefined ? undefined : timestampIn(expiresWithin);
  const expiresAfter = options.excludeExpired ? timestampIn(0) : undefined;
  const createdBy = options.createdBy === undefined ? undefined : await resolveKeyId(client, options.createdBy);
  const filters = { search, expiresBefore, expiresAfter, createdBy, rotated, nearLimit };
  // Scripts revoke what this lists, so fail if a replica of version 0.1.0 has ignored the filters. Only --unused-for
  // has to work with that version, so it is also applied here.
  const assertFiltered = Object.values(filters).some(Boolean) ? assertUnderstood : undefined;
  const onHeader = refusedSince ? assertSupports("--refused-since") : assertFiltered;
  const isUnused = ({ createdAt, lastUsedAt = createdAt }: ApiKey): boolean =>
    !unusedSince || !lastUsedAt || timestampMs(lastUsedAt) <= timestampMs(unusedSince);
  const request = { ...filters, includeRevoked, unusedSince, refusedSince, limit: MAX_PAGE };
  const pages = paginate(
    (cursor) => client.keys.listKeys({ ...request, cursor }, { onHeader }),
    ({ apiKeys }) => apiKeys.filter(isUnused),
  );
  const revoked = includeRevoked ? ["revoked_at"] : [];
  const refused = refusedSince ? ["last_refused_at"] : [];
  const fields = [
    "id",
    "key_prefix",
    "last_used_at",
    "expires_at",
    ...revoked,
    ...refused,
    "disabled",
    "scopes",
    "name",
  ];
  const piped = fields.map((name) => fieldColumn(ApiKeySchema, name));
  const terminal = refusedSince ? ON_TERMINAL.toSpliced(3, 0, LAST_REFUSED) : ON_TERMINAL;
  await printList(ApiKeySchema, pages, { piped, terminal }, options);
}

export function addListCommand(keys: Command): void {
  projectCommand(keys, "list", "list keys, newest first")
    .option("--search <text>", "only keys with this in their name, or whose prefix starts with it")
    .option(
      "--expires-within <duration>",
      "only keys that expire within this time, or have already expired",
      duration("--expires-within"),
    )
    .option("--unused-for <duration>", "only keys not used for this long, such as 90d", duration("--unused-for"))
    .option(
      "--refused-since <duration>",
      "only keys that were refused within this time for being revoked, expired or disabled",
      duration("--refused-since"),
    )
    .option("--created-by <key>", "only keys that this key created")
    .option("--rotated", "only keys that have been rotated")
    .option("--near-limit", `only keys that have used ${NEAR_PERCENT}% of a limit`)
    .option("--exclude-expired", "leave expired keys out")
    .option("--include-revoked", "list revoked keys too")
    .action(listKeys);
}
