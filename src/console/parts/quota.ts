// Whether a key that is otherwise live is refused, because its own limit or its project's is used up.
import { useEffect, useState } from "preact/hooks";
import type { ApiKey } from "../../../gen/strathon/auth/v1/api_key_pb.js";
import { isLive } from "../../client/display-text.js";
import { useSession } from "../session.js";
import type { LimitUse } from "./meters.js";

/** A limit per second has reset before anyone can read the page. */
export function isExhausted(uses: LimitUse[] = []): boolean {
  return uses.some(({ per, used, amount }) => per !== "second" && used >= amount);
}

/**
 * The ids of those keys whose own limit is spent. A list does not say what is used, so each live key that has limits
 * is read, one after another, until the list is left. If a read fails, the keys from there on keep their plain state.
 */
export function useExhaustedKeys(keys: ApiKey[]): string[] {
  const { api } = useSession();
  const [spent, setSpent] = useState<string[]>([]);
  useEffect(() => {
    let isCurrent = true;
    async function read(): Promise<void> {
      for (const { id } of keys.filter((key) => isLive(key) && key.limits.length > 0)) {
        const { limitsUsed } = await api.keys.getKey({ id });
        if (!isCurrent) return;
        setSpent((ids) => [...ids.filter((each) => each !== id), ...(isExhausted(limitsUsed) ? [id] : [])]);
      }
    }
    setSpent((ids) => ids.filter((id) => keys.some((key) => key.id === id && key.limits.length > 0)));
    read().catch(() => undefined);
    return () => {
      isCurrent = false;
    };
  }, [keys]);
  return spent;
}
