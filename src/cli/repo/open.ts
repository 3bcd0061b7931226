import { LockTimeout } from "../../fsops/lock.js";
import { UserError } from "../../platform/errors/user-error.js";
import { escapeControls } from "../../platform/log/sinks.js";
import type { Report } from "../../repository/admin/reindex.js";
import { refuseLostRepository } from "../../repository/loss.js";
import { openRepository } from "../../repository/open.js";
import type { Repository } from "../../repository/repository.js";
import { openSite, type Site } from "../../site/site.js";

export interface ConfigOption {
  readonly config: string;
}

/**
 * Runs `work` on the configured repository, which a server may be using at the same time. A repository that has been
 * lost is refused, unless the work can rebuild it.
 */
export async function withRepository(
  { config }: ConfigOption,
  work: (repository: Repository, site: Site) => Promise<void>,
  { canRebuild = false } = {},
): Promise<void> {
  await using site = openSite(config);
  const repository = openRepository(site);
  if (!repository) throw new UserError(`${config} has no repository; set repository-dir`);
  if (!canRebuild) refuseLostRepository(repository.layout.root, site.config["state-dir"]);
  await work(repository, site).catch((error) => {
    throw error instanceof LockTimeout ? new UserError(`the repository is busy: ${error.message}`) : error;
  });
}

export function printReport({ changes, warnings }: Report): void {
  for (const line of changes) console.log(escapeControls(line));
  for (const line of warnings) console.error(escapeControls(`warning: ${line}`));
}
