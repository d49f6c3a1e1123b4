import { Code } from "@connectrpc/connect";
import type { JSX } from "preact";
import { useState } from "preact/hooks";
import { type Caller, hasCode, KEY_ENDED, messageOf, signIn } from "../api.js";
import { Field, Form } from "../parts/form.js";
import { Page } from "../parts/layout.js";
import { Loaded, useLoad } from "../parts/load.js";

interface Props {
  /** The key from before a reload. */
  stored: string | null;
  notice: string | undefined;
  onSignedIn(caller: Caller): void;
  onRefused(reason: string): void;
}

function isRefusal(error: unknown): boolean {
  return hasCode(error, Code.Unauthenticated) || hasCode(error, Code.PermissionDenied);
}

/** An outage is no reason to forget the key. */
function Resume({ stored, onSignedIn, onRefused }: Props): JSX.Element {
  const forget = (error: unknown): void => {
    if (!isRefusal(error)) throw error;
    onRefused(hasCode(error, Code.Unauthenticated) ? KEY_ENDED : messageOf(error));
  };
  const load = useLoad(() => signIn(stored ?? "").then(onSignedIn, forget), []);
  return <Loaded load={load}>{() => null}</Loaded>;
}

export function SignIn(props: Props): JSX.Element {
  const [pasted, setPasted] = useState("");
  const blameKey = (error: unknown): never => {
    throw isRefusal(error) ? new Error(`key: ${messageOf(error)}`) : error;
  };
  if (props.stored) {
    return (
      <main class="sign-in">
        <Resume {...props} />
      </main>
    );
  }
  return (
    <main class="sign-in card">
      <span class="brand">
        <img src="icon.svg" alt="" width="24" height="24" /> strathon-auth
      </span>
      <Page title="Sign in">
        {props.notice && (
          <p class="problem" role="alert">
            {props.notice}
          </p>
        )}
        <Form submit="Sign in" onSubmit={() => signIn(pasted).then(props.onSignedIn, blameKey)}>
          <Field
            name="key"
            label="API key"
            type="password"
            placeholder="stra_…"
            hint="It stays in this tab. No key yet? Run strathon-auth bootstrap."
            value={pasted}
            onInput={setPasted}
          />
        </Form>
      </Page>
    </main>
  );
}
