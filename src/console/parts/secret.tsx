import type { JSX } from "preact";
import { useEffect, useRef, useState } from "preact/hooks";
import { Dialog } from "./dialog.js";

function Copyable({ what, text }: { what: string; text: string }): JSX.Element {
  const element = useRef<HTMLElement>(null);
  const [outcome, setOutcome] = useState("");
  async function copy(): Promise<void> {
    try {
      await navigator.clipboard.writeText(text);
      setOutcome("Copied.");
    } catch {
      // Browsers give the clipboard only to HTTPS and localhost.
      if (element.current) getSelection()?.selectAllChildren(element.current);
      setOutcome("Selected. Press Ctrl+C to copy it.");
    }
  }
  return (
    <div class="copyable">
      <code ref={element}>{text}</code>
      <button type="button" aria-label={`Copy the ${what}`} onClick={copy}>
        Copy
      </button>
      <p class="note" role="status">
        {outcome}
      </p>
    </div>
  );
}

function KeySecret({ secret }: { secret: string }): JSX.Element {
  const url = new URL("../v1/verify?cost=0", location.href).href.replaceAll("'", "%27");
  return (
    <>
      <p>It is not stored, and cannot be shown again.</p>
      <Copyable what="key" text={secret} />
      <p>To try it:</p>
      <Copyable what="command" text={`curl '${url}' -H 'Authorization: Bearer ${secret}'`} />
    </>
  );
}

function StreamSecret({ secret }: { secret: string }): JSX.Element {
  return (
    <>
      <p>Your endpoint needs it to check the signature of each delivery. It cannot be shown again.</p>
      <Copyable what="secret" text={secret} />
    </>
  );
}

export function SecretDialog({ secret, onClose }: { secret: string; onClose(): void }): JSX.Element {
  useEffect(() => {
    const askFirst = (event: Event): void => event.preventDefault();
    addEventListener("beforeunload", askFirst);
    return () => removeEventListener("beforeunload", askFirst);
  }, []);
  const isOfStream = secret.startsWith("whsec_");
  return (
    <Dialog title={isOfStream ? "Copy the secret now" : "Copy the key now"}>
      {isOfStream ? <StreamSecret secret={secret} /> : <KeySecret secret={secret} />}
      <div class="actions">
        <button type="button" class="primary" onClick={onClose}>
          Done
        </button>
      </div>
    </Dialog>
  );
}
