import type { Config } from "../config/config.js";
import type { ForgeModule } from "./forge.js";

export interface AdapterEntry {
  /** Webhooks come to `?ci-NAME`, which is also the service type of the CI requests. */
  readonly name: string;
  /** The forge is on if any of these options is given, so that one that is half set up gets its errors. */
  readonly options: object;
  load(): Promise<ForgeModule>;
}

/** The forges. A server loads only the adapters that it is configured with. */
export const ADAPTERS: readonly AdapterEntry[] = [];

export const configuredAdapters = (config: Config): AdapterEntry[] =>
  ADAPTERS.filter(({ options }) => Object.keys(options).some(config.isGiven));
