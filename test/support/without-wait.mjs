// Preloaded with --import, this swaps the wait after a change for nothing. The product has no such switch.
import { register } from "node:module";

const hooks = `
  export async function load(url, context, next) {
    if (!url.endsWith("/lease/wait.js")) return next(url, context);
    return { format: "module", shortCircuit: true, source: "export async function waitOutLeases() {}" };
  }`;
register(`data:text/javascript,${encodeURIComponent(hooks)}`);
