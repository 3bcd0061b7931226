import { lookup } from "node:dns/promises";
import { isIP, type LookupFunction } from "node:net";
import { UserError } from "../errors/user-error.js";
import type { AllowList } from "./allow-list.js";
import type { Location } from "./location.js";

/** A location that is allowed but could not be fetched. The message can be shown to whoever named it. */
export class FetchError extends UserError {
  override readonly name = "FetchError";

  constructor(
    message: string,
    /** Set if the server answered with something other than 200. */
    readonly status?: number,
  ) {
    super(message);
  }
}

export type Resolver = (host: string) => Promise<readonly string[]>;

export interface PinnedLocation extends Location {
  /** Connect to these and no others: a second look-up could give another answer. Empty for a file. */
  readonly addresses: readonly string[];
}

const systemResolver: Resolver = async (host) => (await lookup(host, { all: true })).map(({ address }) => address);

/** For the `lookup` option of a connection. */
export function pinnedLookup({ addresses }: PinnedLocation): LookupFunction {
  const all = addresses.map((address) => ({ address, family: isIP(address) }));
  return (_host, options, done) =>
    process.nextTick(() => (options.all ? done(null, all) : done(null, all[0]?.address ?? "", all[0]?.family)));
}

/** Checks a location, resolves its host once, and keeps the addresses that are allowed. */
export async function resolveAllowed(
  url: string | URL,
  allowList: AllowList,
  resolver: Resolver = systemResolver,
): Promise<PinnedLocation> {
  const location = allowList.check(url);
  if (location.scheme === "file") return { ...location, addresses: [] };
  const host = location.url.hostname.replace(/^\[(.*)\]$/, "$1");
  const found = isIP(host) ? [host] : await resolver(host).catch(() => []);
  if (found.length === 0) throw new FetchError(`cannot resolve the host ${host}`);
  const addresses = found.filter((address) => allowList.refusal(url, address) === undefined);
  if (addresses.length === 0) allowList.check(url, found[0]);
  return { ...location, addresses };
}
