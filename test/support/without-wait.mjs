// Preloaded with --import, this swaps the wait after a change for nothing. The product has no such switch.
import { patchFunction } from "./patch-program.mjs";

patchFunction(/^async function waitOutLeases\(\) \{/m, "return;");
