import path from "node:path";
import { onTestFinished } from "vitest";
import { parseLocation } from "../../src/build2/location.js";
import { AllowList } from "../../src/platform/net/allow-list.js";
import { Sources } from "../../src/sources/sources.js";
import { scratchDirectory } from "../support/scratch.js";

/** `allow` lists the test's own servers. */
export function sourcesFor(allow, options = {}) {
  const allowList = new AllowList([allow].flat());
  const sources = new Sources({ allowList, maxBytes: 50_000_000, timeoutSeconds: 60, ...options });
  onTestFinished(() => sources[Symbol.asyncDispose]());
  return sources;
}

export const open = (server, location, options = {}) => sourcesFor(server.host, options).open(parseLocation(location));

/** Fetches a package into a new directory, and resolves to the package's own directory within it. */
export async function fetchPackage({ fetchInto, subdirectory }, directory = scratchDirectory()) {
  await fetchInto(directory);
  return path.join(directory, subdirectory);
}

export const labels = ({ packages }) => packages.map(({ manifest }) => `${manifest.name}/${manifest.version.text}`);
