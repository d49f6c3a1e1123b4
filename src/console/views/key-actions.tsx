import { Code } from "@connectrpc/connect";
import type { JSX } from "preact";
import { useState } from "preact/hooks";
import type { ApiKey } from "../../../gen/strathon/auth/v1/api_key_pb.js";
import { lastUseOf } from "../../client/display-text.js";
import { ignoreCodes } from "../../client/services.js";
import { Confirmed } from "../parts/dialog.js";
import { Field, timestampOf } from "../parts/form.js";
import { useIdempotencyKey } from "../parts/idempotency.js";
import { go, href, useUnlessLeft } from "../route.js";
import { useSession } from "../session.js";
import { ExpiryField } from "./key-form.js";

function Which({ of: key }: { of: ApiKey }): JSX.Element {
  const { caller } = useSession();
  return (
    <p>
      <strong>
        <bdi>{key.name}</bdi>
      </strong>
      , {lastUseOf(key)}. {key.id === caller.id && <strong>You are signed in with it.</strong>}
    </p>
  );
}

function Rotate({ of: key }: { of: ApiKey }): JSX.Element {
  const { api, showSecret } = useSession();
  const [grace, setGrace] = useState("");
  const [expiry, setExpiry] = useState("");
  const leave = useUnlessLeft(go);
  const once = useIdempotencyKey();
  async function rotate(): Promise<void> {
    const request = { id: key.id, gracePeriodHours: grace ? Number(grace) : undefined, expiresAt: timestampOf(expiry) };
    const rotated = await api.keys.rotateKey(request, once);
    showSecret(rotated.key);
    leave(`/keys/${rotated.apiKey?.id}`);
  }
  return (
    <Confirmed verb="Rotate" title="Rotate this key?" act={rotate}>
      <Which of={key} />
      <Field
        name="grace_period_hours"
        label="Grace period, in hours"
        type="number"
        placeholder="72"
        hint="The old key works this long beside its successor. 0 ends it now."
        value={grace}
        onInput={setGrace}
      />
      <ExpiryField
        label="The successor expires"
        ifEmpty="to keep this key's expiry"
        value={expiry}
        onInput={setExpiry}
      />
    </Confirmed>
  );
}

export function KeyActions({ of: key, onChange }: { of: ApiKey; onChange(): void }): JSX.Element {
  const { keys } = useSession().api;
  const { id, disabled } = key;
  const toggle = (): Promise<void> =>
    keys.updateKey({ id, disabled: !disabled, updateMask: { paths: ["disabled"] } }).then(onChange);
  // Not found means that an earlier try, or someone else, has done it.
  const revoke = (): Promise<void> => keys.revokeKey({ id }).catch(ignoreCodes(Code.NotFound)).then(onChange);
  const verb = disabled ? "Enable" : "Disable";
  return (
    <>
      <a class="button" href={href(`/keys/${id}/edit`)}>
        Edit
      </a>
      {!key.deprecatedAt && <Rotate of={key} />}
      {/* If someone else makes this change first, the dialog closes instead of offering the opposite action. */}
      <Confirmed key={verb} verb={verb} title={`${verb} this key?`} act={toggle}>
        <Which of={key} />
        <p>{disabled ? "It will work again at once." : "It will be refused until you enable it again."}</p>
      </Confirmed>
      <Confirmed verb="Revoke" title="Revoke this key?" isDangerous act={revoke}>
        <Which of={key} />
        <p>It stops working everywhere at once. This cannot be undone.</p>
      </Confirmed>
    </>
  );
}
