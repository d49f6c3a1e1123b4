// Preloaded with --import, this lets a replica spend what it last saw in the database, without holding the permits. The
// product has no such switch.
import { patchFunction } from "./patch-program.mjs";

patchFunction(/^ {2}hasPermits\(cost, amount\) \{/m, "return this.left(amount) >= cost;");
