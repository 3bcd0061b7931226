import path from "node:path";
import { onTestFinished } from "vitest";
import { parseLocation } from "../../src/build2/location.js";
import { AllowList } from "../../src/platform/net/allow-list.js";
import { RepositoryFetcher } from "../../src/sources/repository-fetcher.js";
import { scratchDirectory } from "../support/scratch.js";

/** `allow` lists the test's own servers. */
export function fetcherFor(allow, options = {}) {
  const allowList = new AllowList([allow].flat());
  const fetcher = new RepositoryFetcher({ allowList, maxBytes: 50_000_000, timeoutSeconds: 60, ...options });
  onTestFinished(() => fetcher[Symbol.asyncDispose]());
  return fetcher;
}

export const open = (server, location, options = {}) => fetcherFor(server.host, options).open(parseLocation(location));

/** Fetches a package into a new directory, and resolves to the package's own directory within it. */
export async function fetchPackage({ fetchInto, subdirectory }, directory = scratchDirectory()) {
  await fetchInto(directory);
  return path.join(directory, subdirectory);
}

export const labels = ({ packages }) => packages.map(({ manifest }) => `${manifest.name}/${manifest.version.text}`);
