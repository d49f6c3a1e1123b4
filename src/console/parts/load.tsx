// Loads data, and shows its loading, failed and loaded states.

import { Code } from "@connectrpc/connect";
import type { ComponentChildren, JSX } from "preact";
import { useEffect, useMemo, useState } from "preact/hooks";
import { hasCode, messageOf } from "../api.js";

const REFRESH_MS = 60_000;

export interface Load<T> {
  /** The latest result. It stays while the next one loads. */
  value?: T | undefined;
  error?: unknown;
  isBusy: boolean;
  reload(): void;
}

/** Loads again whenever an input changes. The response to an outdated request is dropped. */
export function useLoad<T>(read: () => Promise<T>, inputs: unknown[]): Load<T> {
  const [state, setState] = useState<Omit<Load<T>, "reload">>({ isBusy: true });
  const [round, setRound] = useState(0);
  // A refresh that fails leaves what was read for the same inputs, and with it any form that is being filled in.
  const last = useMemo((): { value?: T } => ({}), inputs);
  useEffect(() => {
    let isCurrent = true;
    setState(({ value }) => ({ value, isBusy: true }));
    read().then(
      (value) => isCurrent && setState({ ...Object.assign(last, { value }), isBusy: false }),
      (error: unknown) => isCurrent && setState({ ...last, error, isBusy: false }),
    );
    return () => {
      isCurrent = false;
    };
  }, [last, round]);
  return { ...state, reload: () => setRound((earlier) => earlier + 1) };
}

/** Also loads again each minute while the tab is visible. */
export function useLive<T>(read: () => Promise<T>, inputs: unknown[]): Load<T> {
  const load = useLoad(read, inputs);
  useEffect(() => {
    const timer = setInterval(() => document.hidden || load.reload(), REFRESH_MS);
    return () => clearInterval(timer);
  }, []);
  return load;
}

function Problem({ error, reload }: Load<unknown>): JSX.Element {
  const isFinal = hasCode(error, Code.NotFound) || hasCode(error, Code.InvalidArgument);
  return (
    <div class="problem" role="alert">
      <span>{messageOf(error)}</span>
      {!isFinal && (
        <button type="button" onClick={reload}>
          Try again
        </button>
      )}
    </div>
  );
}

export function Loaded<T>({ load, children }: { load: Load<T>; children(value: T): ComponentChildren }): JSX.Element {
  const { value, error, isBusy } = load;
  return (
    <>
      {error !== undefined && <Problem {...load} />}
      {value === undefined && error === undefined && (
        <p class="empty" role="status" aria-busy="true">
          Loading…
        </p>
      )}
      {value !== undefined && (
        <div class="loaded" aria-busy={isBusy}>
          {children(value)}
        </div>
      )}
    </>
  );
}
