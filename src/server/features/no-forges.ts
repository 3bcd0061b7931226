import { ADAPTERS, type AdapterEntry, configuredAdapters } from "../../forges/adapters.js";
import { Refusal } from "../../platform/errors/refusal.js";
import type { Feature } from "../feature.js";
import type { ServerParts } from "../parts.js";

/** Refuses the webhooks of forges that are off. The feature `forges` replaces the entries of those that are on. */
export function start({ config }: ServerParts): Feature {
  const refusalOf = (entry: AdapterEntry): Refusal =>
    configuredAdapters(config).includes(entry)
      ? new Refusal(503, `ci-${entry.name} is not set up correctly; the server's log and 'brep check' say why`)
      : new Refusal(501, `the ci-${entry.name}-* options are not set`);
  const functions = ADAPTERS.map((entry) => [`ci-${entry.name}`, () => Promise.reject(refusalOf(entry))]);
  return { functions: Object.fromEntries(functions) };
}
