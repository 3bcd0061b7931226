import path from "node:path";
import { repositoryDirectory } from "../config/options/repository.js";
import type { Site } from "../site/site.js";
import { Keys } from "./keys.js";
import { Repository } from "./repository.js";

/** Opens a repository. Call it once for each directory and share the result, so that all writes use one queue. */
export function openRepositoryAt(site: Site, directory: string): Repository {
  const keys = new Keys(path.join(site.config["state-dir"], "repository-keys"));
  const mirrors = directory === repositoryDirectory(site.config) ? site.config.mirror : [];
  const repository = new Repository(directory, keys, site.log, mirrors);
  site.onClose(() => repository.idle());
  return repository;
}

/** Opens the configured repository. Returns `undefined` for a site without one. */
export function openRepository(site: Site): Repository | undefined {
  const directory = repositoryDirectory(site.config);
  return directory === undefined ? undefined : openRepositoryAt(site, directory);
}
