import { type Timestamp, timestampFromDate, timestampMs } from "@bufbuild/protobuf/wkt";
import type { JSX } from "preact";
import { useState } from "preact/hooks";
import type { ApiKey } from "../../../gen/strathon/auth/v1/api_key_pb.js";
import { invalid } from "../../keys/failure.js";
import { Field, Form, Group, wordsIn } from "../parts/form.js";
import { Page } from "../parts/layout.js";
import { type Amounts, amountsOf, LimitFields, limitsOf } from "../parts/limits.js";
import { Loaded, useLoad } from "../parts/load.js";
import { useMintOnce } from "../parts/secret.js";
import { goInPlace, href, useUnlessLeft } from "../route.js";
import { useSession } from "../session.js";

type Pair = [name: string, value: string];

/** What is typed, under the names that the service gives the fields. */
interface Draft {
  name: string;
  scopes: string;
  expires_at: string;
  allowed_ips: string;
  limits: Amounts;
  metadata: Pair[];
}

export function expiryOf(text: string): Timestamp | undefined {
  return text ? timestampFromDate(new Date(text)) : undefined;
}

/** As a datetime-local input takes it. */
function localTime(timestamp: Timestamp): string {
  const ms = timestampMs(timestamp);
  return new Date(ms - new Date(ms).getTimezoneOffset() * 60_000).toISOString().slice(0, 16);
}

function draftOf(key?: ApiKey): Draft {
  return {
    name: key?.name ?? "",
    scopes: key?.scopes.join(", ") ?? "",
    expires_at: key?.expiresAt ? localTime(key.expiresAt) : "",
    allowed_ips: key?.allowedIps.join(", ") ?? "",
    limits: amountsOf(key?.limits ?? []),
    metadata: Object.entries(key?.metadata ?? {}),
  };
}

function settingsOf(draft: Draft) {
  const pairs = draft.metadata.filter((pair) => pair.some(Boolean));
  // A protobuf map would lose these without a word.
  const lost = pairs.find(
    ([name], index) => name === "__proto__" || pairs.findIndex(([other]) => other === name) < index,
  );
  if (lost) throw invalid("metadata", `${JSON.stringify(lost[0])} cannot be a name here`);
  return {
    name: draft.name,
    scopes: wordsIn(draft.scopes),
    expiresAt: expiryOf(draft.expires_at),
    allowedIps: wordsIn(draft.allowed_ips),
    limits: limitsOf(draft.limits),
    metadata: Object.fromEntries(pairs),
  };
}

interface ExpiryProps {
  label: string;
  ifEmpty: string;
  value: string;
  onInput(value: string): void;
}

export function ExpiryField({ ifEmpty, ...field }: ExpiryProps): JSX.Element {
  return (
    <Field {...field} name="expires_at" type="datetime-local" hint={`In your time zone. Leave it empty ${ifEmpty}.`} />
  );
}

function MetadataFields({ pairs, onInput }: { pairs: Pair[]; onInput(pairs: Pair[]): void }): JSX.Element {
  // There is always an empty row to type in.
  const rows: Pair[] = pairs.at(-1)?.every((text) => !text) ? pairs : [...pairs, ["", ""]];
  const input = (pair: Pair, row: number, side: 0 | 1): JSX.Element => (
    <input
      dir="auto"
      aria-label={`Metadata ${side ? "value" : "name"} ${row + 1}`}
      placeholder={side ? "value" : "name"}
      value={pair[side]}
      onInput={({ currentTarget: { value } }) => onInput(rows.with(row, side ? [pair[0], value] : [value, pair[1]]))}
    />
  );
  return (
    <Group name="metadata" label="Metadata" hint="Receivers get it with each verification. Empty a row to remove it.">
      {rows.map((pair, row) => (
        <div key={row} class="pair">
          {input(pair, row, 0)}
          {input(pair, row, 1)}
        </div>
      ))}
    </Group>
  );
}

interface FormProps {
  of?: ApiKey | undefined;
  /** `changed` names the fields that were edited. The others may not survive a trip through a form. */
  save(settings: ReturnType<typeof settingsOf>, changed: string[]): Promise<void>;
}

function KeyForm({ of: key, save }: FormProps): JSX.Element {
  const [edits, setEdits] = useState<Partial<Draft>>({});
  const draft = { ...draftOf(key), ...edits };
  const edit =
    <F extends keyof Draft>(field: F) =>
    (value: Draft[F]): void =>
      setEdits((earlier) => ({ ...earlier, [field]: value }));
  const text = (name: "name" | "scopes" | "allowed_ips") => ({ name, value: draft[name], onInput: edit(name) });
  const cancel = useSession().may("api_keys:read") && (
    <a class="button" href={href(key ? `/keys/${key.id}` : "/keys")}>
      Cancel
    </a>
  );
  return (
    <div class="card form">
      <Form
        submit={key ? "Save" : "Create key"}
        cancel={cancel}
        onSubmit={async () => save(settingsOf(draft), Object.keys(edits))}
      >
        <Field {...text("name")} label="Name" hint="What the key is for." />
        <Field
          {...text("scopes")}
          label="Scopes"
          hint={`Such as traces:write, with commas between.${key ? "" : " Leave it empty for the defaults."}`}
        />
        <ExpiryField label="Expires" ifEmpty="for never" value={draft.expires_at} onInput={edit("expires_at")} />
        <Field
          {...text("allowed_ips")}
          label="Allowed addresses"
          hint="Such as 192.0.2.0/24, with commas between. Leave it empty for any."
        />
        <LimitFields amounts={draft.limits} onInput={edit("limits")} />
        <MetadataFields pairs={draft.metadata} onInput={edit("metadata")} />
      </Form>
    </div>
  );
}

export function NewKey(): JSX.Element {
  const { api, may, showSecret } = useSession();
  const leave = useUnlessLeft(goInPlace);
  const [made, setMade] = useState(0);
  const once = useMintOnce(made);
  const save: FormProps["save"] = async (settings) => {
    const { key, apiKey } = await api.keys.createKey(settings, once);
    showSecret(key);
    if (may("api_keys:read")) leave(`/keys/${apiKey?.id}`);
    else setMade(made + 1);
  };
  return (
    <Page title="Create a key">
      <KeyForm key={made} save={save} />
    </Page>
  );
}

export function EditKey({ id }: { id: string }): JSX.Element {
  const { keys } = useSession().api;
  const leave = useUnlessLeft(goInPlace);
  const load = useLoad(() => keys.getKey({ id }), []);
  const save: FormProps["save"] = async (settings, paths) => {
    if (paths.length > 0) await keys.updateKey({ id, ...settings, updateMask: { paths } });
    leave(`/keys/${id}`);
  };
  return (
    <Page title="Edit the key">
      <Loaded load={load}>{({ apiKey }) => <KeyForm of={apiKey} save={save} />}</Loaded>
    </Page>
  );
}
