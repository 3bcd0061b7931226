import type { Config } from "../config/config.js";
import { AllowList } from "../platform/net/allow-list.js";
import type { FetchAccess } from "./fetch-context.js";
import { RepositoryFetcher } from "./repository-fetcher.js";

/** What one request may read beyond `ci-repository-allow`. */
export interface ExtraAccess extends Pick<FetchAccess, "loginFor"> {
  /** Further entries for the allow-list. */
  readonly allowed: readonly string[];
}

export function ciAllowList(config: Config, extra: readonly string[] = []): AllowList {
  const allowed = config["ci-repository-allow"];
  return new AllowList([...(allowed.length > 0 ? allowed : ["*"]), ...extra]);
}

/** Makes a fetcher with the limits that the server puts on a CI request. */
export function openCiFetcher(
  config: Config,
  temporaryDirectory: string,
  signal: AbortSignal,
  extra?: ExtraAccess,
): RepositoryFetcher {
  return new RepositoryFetcher({
    allowList: ciAllowList(config, extra?.allowed),
    loginFor: extra?.loginFor,
    maxBytes: config["ci-fetch-max-size"],
    timeoutSeconds: config["ci-fetch-timeout"],
    temporaryDirectory,
    signal,
  });
}
