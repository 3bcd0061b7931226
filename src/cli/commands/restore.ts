import path from "node:path";
import type { Command } from "commander";
import { CONFIG_NAME } from "../../backup/plan.js";
import { restoreBackup } from "../../backup/restore.js";
import { OPTIONS } from "../../config/table.js";
import { messageOf } from "../../platform/errors/message.js";
import { UserError } from "../../platform/errors/user-error.js";
import { interruption, reportOutcome } from "../backup-outcome.js";

function parseDatabaseUrl(text: string): string | undefined {
  try {
    return OPTIONS["database-url"].add(undefined, text, ".");
  } catch (error) {
    throw new UserError(`--database-url: ${messageOf(error)}`);
  }
}

async function restore(file: string, directory: string, options: { databaseUrl?: string }): Promise<void> {
  const databaseUrl = parseDatabaseUrl(options.databaseUrl ?? "");
  const { started, problems } = await restoreBackup(file, directory, { databaseUrl, signal: interruption() });
  reportOutcome(`restored the backup of ${started} as ${path.join(directory, CONFIG_NAME)}`, problems);
}

export function register(program: Command): void {
  program
    .command("restore")
    .description("make a site from a backup, and verify it")
    .argument("<file>", "a file that 'brep backup' wrote")
    .argument("<dir>", "an empty or new directory, for brep.conf and all of the site's data")
    .option("--database-url <url>", "an empty PostgreSQL database to use instead of SQLite")
    .action(restore);
}
