import { BlockList, isIP } from "node:net";

const RANGE = /^([^/%]+)(?:\/(\d{1,3}))?$/;
/** What gRPC's C core and Java put before a peer's address. */
const PEER_PREFIX = /^(?:ipv[46]:|\/)/;
const BRACKETED = /^(?:\[|%5B)(.+)(?:\]|%5D)(?::\d{1,5})?$/i;
const PORT = /:\d{1,5}$/;
const MAX_PEER_LENGTH = 100;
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
 * The address in a peer's name, such as `192.0.2.1:5000`, `[::1]:5000` or `ipv4:192.0.2.1:5000`. Text that is an
 * address as it stands is never taken to end in a port.
 */
export function bareAddress(peer: string): string | undefined {
  if (peer.length > MAX_PEER_LENGTH) return undefined;
  if (isIP(peer)) return peer;
  const text = peer.trim().replace(PEER_PREFIX, "");
  if (isIP(text)) return text;
  const address = BRACKETED.exec(text)?.[1] ?? text.replace(PORT, "");
  return isIP(address) ? address : undefined;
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
    address = bareAddress(hops.pop() ?? "");
  }
  return address?.replace(MAPPED_V4, "");
}
