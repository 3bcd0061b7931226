import type { Config } from "../config/config.js";
import { giteaOptions } from "../config/options/gitea.js";
import { gitlabOptions } from "../config/options/gitlab.js";
import type { ForgeModule } from "./forge.js";

export interface AdapterEntry {
  /** Webhooks come to `?ci-NAME`, which is also the service type of the CI requests. */
  readonly name: string;
  /** The forge is on if any of these options is given, so that one that is half set up gets its errors. */
  readonly options: object;
  /** Whether a server starts with this forge off, instead of refusing to start, if its set-up has an error. */
  readonly isLenient?: boolean;
  load(): Promise<ForgeModule>;
}

/** The forges. A server loads only the adapters that it is configured with. */
export const ADAPTERS: readonly AdapterEntry[] = [
  { name: "gitea", options: giteaOptions, load: () => import("./gitea/adapter.js") },
  { name: "gitlab", options: gitlabOptions, load: () => import("./gitlab/adapter.js") },
  // As in upstream, GitHub's other options may be given while it is off. Earlier releases ignored all of them, and a
  // configuration that started then must still start.
  {
    name: "github",
    options: { "ci-github-app-webhook-secret": true },
    isLenient: true,
    load: () => import("./github/adapter.js"),
  },
];

export const configuredAdapters = (config: Config): AdapterEntry[] =>
  ADAPTERS.filter(({ options }) => Object.keys(options).some(config.isGiven));
