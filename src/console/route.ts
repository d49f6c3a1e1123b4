// A view's address is the fragment, such as `#/keys?q=agent`. It needs nothing of a proxy, and reaches no server's log.
import { useEffect, useState } from "preact/hooks";
import { redact } from "../keys/token.js";

export type Query = Record<string, string | undefined>;

export interface Route {
  path: string;
  query: Query;
}

/** More than a prefix is secret, even while it is still being typed. */
const START_OF_KEY = /\bstra_[\w-]{8,}/;

export function keyIn(text: string): string | undefined {
  return START_OF_KEY.exec(text)?.[0] ?? (redact(text) === text ? undefined : /stra_[\w-]{43}/.exec(text)?.[0]);
}

function currentRoute(): Route {
  const [path = "", ...query] = location.hash.slice(1).split("?");
  return { path: path || "/", query: Object.fromEntries(new URLSearchParams(query.join("?"))) };
}

/** Stays in the current project unless `query` names one. Whatever holds a key is left out. */
export function href(path: string, query: Query = {}): string {
  const parameters = new URLSearchParams();
  for (const [name, value] of Object.entries({ project: currentRoute().query.project, ...query })) {
    if (value && !keyIn(value)) parameters.set(name, value);
  }
  return `#${path}${parameters.size > 0 ? `?${parameters}` : ""}`;
}

export function go(path: string, query?: Query): void {
  location.assign(href(path, query));
}

/** For a change that Back should skip. */
export function goInPlace(path: string, query?: Query): void {
  location.replace(href(path, query));
}

export function useRoute(): Route {
  const [route, setRoute] = useState(currentRoute);
  useEffect(() => {
    const follow = (): void => setRoute(currentRoute());
    addEventListener("hashchange", follow);
    follow();
    return () => removeEventListener("hashchange", follow);
  }, []);
  return route;
}
