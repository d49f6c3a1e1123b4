// Preloaded with --import, this lets a replica spend what the last draw saw in the database, and settle up later. The
// product has no such switch.
import { Allowance } from "../../dist/src/verify/allowance.js";

Allowance.prototype.covers = function (cost, now) {
  return now < this.until && this.permits + this.undrawn >= cost;
};
