// Preloaded with --import, this keeps a replica from folding, pruning and closing. The product has no such switch.
import { patchFunction } from "./patch-program.mjs";

patchFunction(/^function startBackgroundJobs\(.*\) \{/m, "return { sweep() {} };");
