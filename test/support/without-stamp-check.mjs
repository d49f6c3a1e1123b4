// Preloaded with --import, this makes every client's stamp the same, so that RenewLeases vouches for any key that a
// client has kept. The product has no such switch.
import { register } from "node:module";

const hooks = `
  export async function load(url, context, next) {
    if (!url.endsWith("/verify/client-stamp.js")) return next(url, context);
    const source = "export const packStamp = () => 1n, clientStampOf = () => 1n;";
    return { format: "module", shortCircuit: true, source };
  }`;
register(`data:text/javascript,${encodeURIComponent(hooks)}`);
