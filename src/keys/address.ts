import { BlockList, isIP } from "node:net";

const RANGE = /^([^/%]+)(?:\/(\d{1,3}))?$/;
/** The prefix that gRPC's C core and Java libraries put before a peer's address. */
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

/**
 * Whether the address is in one of the ranges. `::ffff:a.b.c.d` equals `a.b.c.d`. An unknown address matches no range,
 * and a malformed range matches no address.
 */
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
 * Extracts the address from a peer's name, such as `192.0.2.1:5000`, `[::1]:5000` or `ipv4:192.0.2.1:5000`. Text that
 * is already a valid address is returned whole, so the end of an IPv6 address is never mistaken for a port.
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
 * The address of the client that sent a request. X-Forwarded-For is read from right to left, and only while the current
 * hop is a trusted proxy, because anyone could have forged the entries beyond that. Returns undefined if a trusted
 * proxy wrote an entry that is not an address.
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
