import type { Command } from "commander";
import { writeBackup } from "../../backup/backup.js";
import { rotateBackups } from "../../backup/rotation.js";
import { count } from "../../config/value-types.js";
import { interruption, reportOutcome } from "../backup-outcome.js";
import { configOption } from "../config-option.js";
import { parseAs } from "../parse-as.js";

async function backup(target: string, { config, keep }: { config: string; keep?: number }): Promise<void> {
  if (keep === undefined) return reportOutcome(`wrote ${target}`, await writeBackup(config, target, interruption()));
  const { file, problems, removed } = await rotateBackups(config, target, keep, interruption());
  reportOutcome(`wrote ${file}`, problems);
  for (const old of removed) console.log(`removed ${old}`);
}

export function register(program: Command): void {
  program
    .command("backup")
    .description("write a whole site into one file; its servers may keep running")
    .argument("<file>", "the new file, a tar archive that holds the site's secrets too; with --keep, its directory")
    .option("--keep <count>", "name the file by the time, and keep only this many such files", parseAs(count))
    .addOption(configOption())
    .action(backup);
}
