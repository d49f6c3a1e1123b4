import { createContext } from "preact";
import { useContext } from "preact/hooks";
import type { Services } from "../client/services.js";
import type { OwnScope } from "../keys/scopes.js";
import type { Caller } from "./api.js";
import type { Query } from "./route.js";

/** What every view is given. */
export interface Session {
  caller: Caller;
  /** Acts in the chosen project. */
  api: Services;
  /** Names no project. */
  home: Services;
  query: Query;
  /** Used only to decide which controls to show. The service enforces permissions. */
  may(scope: OwnScope): boolean;
  showSecret(secret: string): void;
}

export const SessionContext = createContext<Session | undefined>(undefined);

export function useSession(): Session {
  const session = useContext(SessionContext);
  if (!session) throw new Error("nobody is signed in");
  return session;
}
