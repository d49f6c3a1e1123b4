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
 * The ids of the keys whose own limit is exhausted. A list does not include usage, so each live key with limits is read
 * in turn, until the user leaves the list. If a read fails, the remaining keys show their ordinary state.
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
