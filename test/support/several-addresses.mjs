// Preloaded with --import, this gives the name `cluster.test` two loopback addresses.
import dns from "node:dns/promises";
import { syncBuiltinESMExports } from "node:module";

const { lookup } = dns;
const addresses = ["127.0.0.2", "127.0.0.1"].map((address) => ({ address, family: 4 }));
dns.lookup = async (name, options) => (name === "cluster.test" ? addresses : lookup(name, options));
syncBuiltinESMExports();
