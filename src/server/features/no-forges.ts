import { ADAPTERS } from "../../forges/adapters.js";
import { Refusal } from "../../platform/errors/refusal.js";
import type { Feature } from "../feature.js";

/** A forge that is not configured gets a 501, as upstream's does. The feature `forges` replaces the others' entries. */
export function start(): Feature {
  const refusal = (name: string) => () => Promise.reject(new Refusal(501, `the ci-${name}-* options are not set`));
  return { functions: Object.fromEntries(ADAPTERS.map(({ name }) => [`ci-${name}`, refusal(name)])) };
}
