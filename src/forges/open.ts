import type { Site } from "../site/site.js";
import type { Forge } from "./forge.js";
import type { Forges } from "./forges.js";
import { usableAdapters } from "./setup.js";

/** Makes the adapters, which calls no forge. Resolves to `undefined` for a site that has none. */
export async function openForges(site: Site): Promise<Forges | undefined> {
  const adapters = new Map<string, Forge>();
  for (const { name, load } of await usableAdapters(site.config))
    adapters.set(name, await (await load()).create(site.config));
  if (adapters.size === 0) return undefined;
  const { Forges } = await import("./forges.js");
  return new Forges((await site.database()).withTables(), adapters, site.config);
}
