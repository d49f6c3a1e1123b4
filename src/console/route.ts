// A view's address is the fragment, such as `#/keys?q=agent`. It needs nothing of a proxy, and reaches no server's log.
import { useEffect, useRef, useState } from "preact/hooks";

export type Query = Record<string, string | undefined>;

export interface Route {
  path: string;
  query: Query;
}

/**
 * Anything longer than a key's prefix is secret, even while it is being typed. A name such as stra_import_job does not
 * match, because it has no capital letter.
 */
const START_OF_KEY = /stra_(?=[\w-]{0,42}[A-Z]|dev_local_)[\w-]{8,}/;
/** A key that was pasted without its start. */
const REST_OF_KEY = /(?=[\w-]{0,39}[A-Z])(?=[\w-]{0,39}[a-z])[\w-]{40,}/;

export function keyIn(text: string): string | undefined {
  return (START_OF_KEY.exec(text) ?? REST_OF_KEY.exec(text))?.[0];
}

function currentRoute(): Route {
  const [path = "", ...query] = location.hash.slice(1).split("?");
  return { path: path || "/", query: Object.fromEntries(new URLSearchParams(query.join("?"))) };
}

/** Stays in the current project unless `query` names one. Whatever holds a key is left out. */
export function href(path: string, query: Query = {}): string {
  const parameters = new URLSearchParams();
  for (const [name, value] of Object.entries({ project: currentRoute().query.project, ...query })) {
    // A cursor comes from the service, and only looks like a key.
    if (value && (name === "cursor" || !keyIn(value))) parameters.set(name, value);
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

/** For navigating after a slow call. It does nothing if the user has gone elsewhere by then. */
export function useUnlessLeft(navigate: typeof go): typeof go {
  const hasLeft = useRef(false);
  useEffect(
    () => () => {
      hasLeft.current = true;
    },
    [],
  );
  return (path, query) => void (hasLeft.current || navigate(path, query));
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
