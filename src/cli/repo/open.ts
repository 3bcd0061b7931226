import { LockTimeout } from "../../fsops/lock.js";
import { UserError } from "../../platform/errors/user-error.js";
import { escapeControls } from "../../platform/log/sinks.js";
import type { Report } from "../../repository/admin/reindex.js";
import { openRepository } from "../../repository/open.js";
import type { Repository } from "../../repository/repository.js";
import { openSite, type Site } from "../../site/site.js";

export interface ConfigOption {
  readonly config: string;
}

/** Runs `work` on the configured repository. A server may be using the repository at the same time. */
export async function withRepository(
  { config }: ConfigOption,
  work: (repository: Repository, site: Site) => Promise<void>,
): Promise<void> {
  await using site = openSite(config);
  const repository = openRepository(site);
  if (!repository) throw new UserError(`${config} has no repository; set repository-dir`);
  await work(repository, site).catch((error) => {
    throw error instanceof LockTimeout ? new UserError(`the repository is busy: ${error.message}`) : error;
  });
}

export function printReport({ changes, warnings }: Report): void {
  for (const line of changes) console.log(escapeControls(line));
  for (const line of warnings) console.error(escapeControls(`warning: ${line}`));
}
