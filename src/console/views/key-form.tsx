import { type JsonObject, toJson } from "@bufbuild/protobuf";
import type { ComponentChildren, JSX } from "preact";
import { useState } from "preact/hooks";
import { type ApiKey, ApiKeySchema, type GetKeyResponse } from "../../../gen/strathon/auth/v1/api_key_pb.js";
import { ConflictNotice } from "../parts/conflict.js";
import { type Edits, useEdits, type Version } from "../parts/edits.js";
import { Field, Form, localTime, timestampOf, wordsIn } from "../parts/form.js";
import { useIdempotencyKey } from "../parts/idempotency.js";
import { Page } from "../parts/layout.js";
import { LimitFields, type LimitsDraft, limitsDraftOf, limitsOf } from "../parts/limit-fields.js";
import { Loaded, useLoad } from "../parts/load.js";
import { MetadataFields, metadataOf, type Pair } from "../parts/metadata.js";
import { goInPlace, href, useUnlessLeft } from "../route.js";
import { useSession } from "../session.js";

/** What is typed, under the names that the service gives the fields. */
interface Draft {
  name: string;
  scopes: string;
  expires_at: string;
  allowed_ips: string;
  limits: LimitsDraft;
  metadata: Pair[];
}

function draftOf(key?: ApiKey): Draft {
  return {
    name: key?.name ?? "",
    scopes: key?.scopes.join(", ") ?? "",
    expires_at: key?.expiresAt ? localTime(key.expiresAt, "minutes") : "",
    allowed_ips: key?.allowedIps.join(", ") ?? "",
    limits: limitsDraftOf(key?.limits ?? []),
    metadata: Object.entries(key?.metadata ?? {}),
  };
}

function versionOf({ apiKey, etag }: GetKeyResponse): Version<Draft> {
  const draft = draftOf(apiKey);
  const json = apiKey && toJson(ApiKeySchema, apiKey, { useProtoFieldName: true, alwaysEmitImplicit: true });
  const settings = Object.entries((json ?? {}) as JsonObject).filter(
    ([field]) => field in draft || field === "disabled",
  );
  return { etag, draft, state: Object.fromEntries(settings) };
}

function settingsOf(draft: Draft, original?: Draft) {
  return {
    name: draft.name,
    scopes: wordsIn(draft.scopes),
    expiresAt: timestampOf(draft.expires_at),
    allowedIps: wordsIn(draft.allowed_ips),
    limits: limitsOf(draft.limits, original?.limits),
    metadata: metadataOf(draft.metadata),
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

interface FormProps extends Pick<Edits<Draft>, "draft" | "edit"> {
  /** A key that is yet to be made has none. */
  id?: string;
  onSubmit(): Promise<void>;
  children?: ComponentChildren;
}

function KeyForm({ id, draft, edit, onSubmit, children }: FormProps): JSX.Element {
  const text = (name: "name" | "scopes" | "allowed_ips") => ({ name, value: draft[name], onInput: edit(name) });
  const cancel = useSession().may("api_keys:read") && (
    <a class="button" href={href(id ? `/keys/${id}` : "/keys")}>
      Cancel
    </a>
  );
  return (
    <div class="card form">
      <Form submit={id ? "Save" : "Create key"} cancel={cancel} onSubmit={onSubmit}>
        <Field {...text("name")} label="Name" hint="What the key is for." />
        <Field
          {...text("scopes")}
          label="Scopes"
          hint={`Such as traces:write, with commas between.${id ? "" : " Leave it empty for the defaults."}`}
        />
        <ExpiryField label="Expires" ifEmpty="for never" value={draft.expires_at} onInput={edit("expires_at")} />
        <Field
          {...text("allowed_ips")}
          label="Allowed addresses"
          hint="Such as 192.0.2.0/24, with commas between. Leave it empty for any."
        />
        <LimitFields draft={draft.limits} onInput={edit("limits")} />
        <MetadataFields
          hint="Receivers get it with each verification."
          pairs={draft.metadata}
          onInput={edit("metadata")}
        />
        {children}
      </Form>
    </div>
  );
}

export function NewKey(): JSX.Element {
  const { api, may, showSecret } = useSession();
  const leave = useUnlessLeft(goInPlace);
  const [made, setMade] = useState(0);
  const [draft, setDraft] = useState(() => draftOf());
  const edit: FormProps["edit"] = (field) => (value) => setDraft((earlier) => ({ ...earlier, [field]: value }));
  const once = useIdempotencyKey(made);
  async function create(): Promise<void> {
    const { key, apiKey } = await api.keys.createKey(settingsOf(draft), once);
    showSecret(key);
    if (may("api_keys:read")) return leave(`/keys/${apiKey?.id}`);
    setMade(made + 1);
    setDraft(draftOf());
  }
  return (
    <Page title="Create a key">
      <KeyForm draft={draft} edit={edit} onSubmit={create} />
    </Page>
  );
}

interface EditProps {
  id: string;
  opened: Version<Draft>;
  read(): Promise<Version<Draft>>;
}

function EditForm({ id, opened, read }: EditProps): JSX.Element {
  const { keys } = useSession().api;
  const leave = useUnlessLeft(goInPlace);
  const { draft, original, conflict, edit, discard, save } = useEdits(opened, read);
  async function submit(): Promise<void> {
    const settings = settingsOf(draft, original);
    const isSaved = await save((paths, options) => keys.updateKey({ id, ...settings, updateMask: { paths } }, options));
    if (isSaved) leave(`/keys/${id}`);
  }
  return (
    <KeyForm id={id} draft={draft} edit={edit} onSubmit={submit}>
      {conflict && <ConflictNotice what="key" conflict={conflict} discard={discard} />}
    </KeyForm>
  );
}

export function EditKey({ id }: { id: string }): JSX.Element {
  const { keys } = useSession().api;
  const read = (): Promise<Version<Draft>> => keys.getKey({ id }).then(versionOf);
  const load = useLoad(read, []);
  return (
    <Page title="Edit the key">
      <Loaded load={load}>{(opened) => <EditForm id={id} opened={opened} read={read} />}</Loaded>
    </Page>
  );
}
