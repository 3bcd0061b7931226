import ipaddr from "ipaddr.js";
import { bareHost } from "./location.js";

export type Address = ipaddr.IPv4 | ipaddr.IPv6;
export type Network = readonly [Address, number];

/** Where an address leads. `internal` is loopback or private; `special` is any other non-public address. */
type Reach = "public" | "internal" | "special";

const INTERNAL = ["loopback", "private", "uniqueLocal", "carrierGradeNat"];
const GLOBAL_IPV6 = ipaddr.parseCIDR("2000::/3");
const NAT64 = ipaddr.parseCIDR("64:ff9b::/96");

/** Parses an address, with or without brackets. An IPv4 address that is wrapped in IPv6 comes out as IPv4. */
export function parseAddress(text: string): Address | undefined {
  const bare = bareHost(text);
  if (!ipaddr.isValid(bare)) return undefined;
  const address = ipaddr.process(bare);
  return isWithin(address, NAT64) ? ipaddr.fromByteArray(address.toByteArray().slice(12)) : address;
}

export function isWithin(address: Address, [base, bits]: Network): boolean {
  return address.kind() === base.kind() && address.match(base, bits);
}

export function reachOf(address: Address): Reach {
  const range = address.range();
  if (INTERNAL.includes(range)) return "internal";
  return range === "unicast" && (address.kind() === "ipv4" || isWithin(address, GLOBAL_IPV6)) ? "public" : "special";
}
