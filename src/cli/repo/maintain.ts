import { escapeControls } from "../../platform/log/sinks.js";
import { type ImportOptions, importRepository } from "../../repository/admin/import.js";
import { reindex as rebuildIndex } from "../../repository/admin/reindex.js";
import { verifyRepository } from "../../repository/admin/verify.js";
import type { Repository } from "../../repository/repository.js";
import { type ConfigOption, printReport, withRepository } from "./open.js";

const versions = (count: number): string => `${count} package version${count === 1 ? "" : "s"}`;

async function printSize(repository: Repository): Promise<void> {
  const { releases, yanked } = await repository.current();
  console.log(
    `the repository has ${versions(releases.length)}${yanked.length > 0 ? `, and ${yanked.length} yanked` : ""}`,
  );
}

export const importFrom = (directory: string, options: ConfigOption & ImportOptions): Promise<void> =>
  withRepository(
    options,
    async (repository, { config }) => {
      printReport(await importRepository(repository, directory, config["repository-section"], options));
      await printSize(repository);
    },
    { canRebuild: true },
  );

export const reindex = (options: ConfigOption & { skipInvalid?: boolean }): Promise<void> =>
  withRepository(options, async (repository, { config }) => {
    printReport(await rebuildIndex(repository, config["repository-section"], options.skipInvalid ?? false));
    await printSize(repository);
  });

export const verify = (options: ConfigOption): Promise<void> =>
  withRepository(options, async (repository, { config }) => {
    const { checked, errors, warnings } = await verifyRepository(repository, config);
    printReport({ changes: [], warnings });
    for (const line of errors) console.error(escapeControls(`error: ${line}`));
    if (errors.length > 0) process.exitCode = 1;
    else console.log(`ok: ${versions(checked)}`);
  });
