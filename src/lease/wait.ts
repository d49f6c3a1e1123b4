import { setTimeout as sleep } from "node:timers/promises";
import { LEASE_MS } from "./lease.js";

/** Allows for another machine's clock running up to 5% slower than ours. */
const DRIFT_MARGIN_MS = 27;

/** Call after a commit. When it resolves, every lease on the state before that commit has ended, everywhere. */
export async function waitOutLeases(): Promise<void> {
  const until = performance.now() + LEASE_MS + DRIFT_MARGIN_MS;
  // A timer counts from the start of the event loop's turn, so it can fire early.
  while (performance.now() < until) await sleep(until - performance.now());
}
