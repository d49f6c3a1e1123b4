// Loading, and its three outcomes on the screen.

import { Code } from "@connectrpc/connect";
import type { ComponentChildren, JSX } from "preact";
import { useEffect, useState } from "preact/hooks";
import { hasCode, messageOf } from "../api.js";

const REFRESH_MS = 60_000;

export interface Load<T> {
  /** The last that arrived. It stays while the next is on its way. */
  value?: T | undefined;
  error?: unknown;
  isBusy: boolean;
  reload(): void;
}

/** Reads again whenever an input changes. An answer that has been overtaken is dropped. */
export function useLoad<T>(read: () => Promise<T>, inputs: unknown[]): Load<T> {
  const [state, setState] = useState<Omit<Load<T>, "reload">>({ isBusy: true });
  const [round, setRound] = useState(0);
  useEffect(() => {
    let isCurrent = true;
    setState(({ value }) => ({ value, isBusy: true }));
    read().then(
      (value) => isCurrent && setState({ value, isBusy: false }),
      (error: unknown) => isCurrent && setState({ error, isBusy: false }),
    );
    return () => {
      isCurrent = false;
    };
  }, [...inputs, round]);
  return { ...state, reload: () => setRound((earlier) => earlier + 1) };
}

/** The same, and again each minute while the tab is in sight. */
export function useLive<T>(read: () => Promise<T>, inputs: unknown[]): Load<T> {
  const load = useLoad(read, inputs);
  useEffect(() => {
    const timer = setInterval(() => document.hidden || load.reload(), REFRESH_MS);
    return () => clearInterval(timer);
  }, []);
  return load;
}

export function Loaded<T>({ load, children }: { load: Load<T>; children(value: T): ComponentChildren }): JSX.Element {
  if (load.error !== undefined) {
    return (
      <div class="problem" role="alert">
        <span>{messageOf(load.error)}</span>
        {!hasCode(load.error, Code.NotFound) && !hasCode(load.error, Code.InvalidArgument) && (
          <button type="button" onClick={load.reload}>
            Try again
          </button>
        )}
      </div>
    );
  }
  if (load.value === undefined) {
    return (
      <p class="empty" role="status" aria-busy="true">
        Loading…
      </p>
    );
  }
  return (
    <div class="loaded" aria-busy={load.isBusy}>
      {children(load.value)}
    </div>
  );
}
