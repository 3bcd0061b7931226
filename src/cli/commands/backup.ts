import type { Command } from "commander";
import { writeBackup } from "../../backup/backup.js";
import { interruption, reportOutcome } from "../backup-outcome.js";
import { configOption } from "../config-option.js";

export function register(program: Command): void {
  program
    .command("backup")
    .description("write a whole site into one file; its servers may keep running")
    .argument("<file>", "the new file, a tar archive that holds the site's secrets too")
    .addOption(configOption())
    .action(async (file: string, options: { config: string }) => {
      reportOutcome(`wrote ${file}`, await writeBackup(options.config, file, interruption()));
    });
}
