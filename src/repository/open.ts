import path from "node:path";
import { repositoryDirectory } from "../config/options/repository.js";
import type { Site } from "../site/site.js";
import { Catalog } from "./catalog/catalog.js";
import { Keys } from "./keys.js";
import { Repository } from "./repository.js";

const openRepositories = (): Map<string, Repository> => new Map();

/** One object for each directory, so that all who write to it share one queue. */
export function repositoryAt(site: Site, directory: string): Repository {
  const repositories = site.shared(openRepositories);
  const known = repositories.get(directory);
  if (known) return known;
  const repository = new Repository(
    directory,
    new Keys(path.join(site.config["state-dir"], "repository-keys")),
    site.log,
  );
  repositories.set(directory, repository);
  site.onClose(() => repository.idle());
  return repository;
}

/** `undefined` for a site without a repository. */
export function openRepository(site: Site): Repository | undefined {
  const directory = repositoryDirectory(site.config);
  return directory === undefined ? undefined : repositoryAt(site, directory);
}

export function openCatalog(site: Site): Catalog | undefined {
  const repository = site.shared(openRepository);
  return repository && new Catalog(repository);
}
