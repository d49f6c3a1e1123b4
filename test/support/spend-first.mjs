// Preloaded with --import, this lets a replica spend what it last saw in the database, without holding the permits. The
// product has no such switch.
import { Counter } from "../../dist/src/limits/counter.js";

Counter.prototype.hasPermits = function (cost, amount) {
  return this.left(amount) >= cost;
};
