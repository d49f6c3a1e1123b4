import { BlockList, isIP } from "node:net";

const RANGE = /^([^/%]+)(?:\/(\d{1,3}))?$/;
const WITH_PORT = /^\[(.+)\](?::\d+)?$|^([\d.]+):\d+$/;
const MAPPED_V4 = /^::ffff:(?=\d+\.)/i;

const compiled = new WeakMap<readonly string[], BlockList>();

function parseRange(entry: string): [address: string, bits: number, family: "ipv4" | "ipv6"] | undefined {
  const [, address = "", bits] = RANGE.exec(entry) ?? [];
  const version = isIP(address);
  const width = version === 4 ? 32 : 128;
  if (version === 0 || Number(bits ?? 0) > width) return undefined;
  return [address, Number(bits ?? width), version === 4 ? "ipv4" : "ipv6"];
}

/** Whether the text is an address or a CIDR range. */
export function isRange(entry: string): boolean {
  return parseRange(entry) !== undefined;
}

/** `::ffff:a.b.c.d` equals `a.b.c.d`. An unknown address is in no range, and a malformed range holds nothing. */
export function inRanges(ranges: readonly string[], address: string | undefined): boolean {
  if (ranges.length === 0 || !address) return false;
  let list = compiled.get(ranges);
  if (!list) {
    list = new BlockList();
    for (const range of ranges.map(parseRange)) if (range) list.addSubnet(...range);
    compiled.set(ranges, list);
  }
  return list.check(address, address.includes(":") ? "ipv6" : "ipv4");
}

/**
 * Who sent a request. Each trusted proxy vouches for the X-Forwarded-For entry to its left; the entries beyond the
 * first untrusted one could be anybody's invention. Undefined if a trusted proxy wrote something unreadable.
 */
export function clientAddress(
  peer: string | undefined,
  forwardedFor: string | string[] | null | undefined,
  trustedProxies: readonly string[],
): string | undefined {
  let address = peer;
  const hops = forwardedFor ? String(forwardedFor).split(",") : [];
  while (hops.length > 0 && inRanges(trustedProxies, address)) {
    const hop = (hops.pop() ?? "").trim().replace(WITH_PORT, "$1$2");
    address = isIP(hop) ? hop : undefined;
  }
  return address?.replace(MAPPED_V4, "");
}
