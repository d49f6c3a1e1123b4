// Preloaded with --import, this makes every client's stamp the same, so that RenewLeases vouches for any key that a
// client has kept. The product has no such switch.
import { patchFunction } from "./patch-program.mjs";

patchFunction(/^function (packStamp|clientStampOf)\(.*\) \{/gm, "return 1n;");
