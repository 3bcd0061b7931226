import { existsSync } from "node:fs";
import type { Command } from "commander";
import { copyDatabase } from "../../platform/db/copy.js";
import { sqliteFile } from "../../platform/db/sqlite-file.js";
import { UserError } from "../../platform/errors/user-error.js";
import { openBrepDatabase } from "../../site/database.js";
import { openSite } from "../../site/site.js";
import { configOption } from "../config-option.js";

async function copy(options: { config: string }): Promise<void> {
  await using site = openSite(options.config);
  const stateDirectory = site.config["state-dir"];
  const file = sqliteFile(stateDirectory);
  if (site.config["database-url"] === undefined) throw new UserError(`set database-url in ${options.config} first`);
  if (!existsSync(file)) throw new UserError(`nothing to copy: ${file} does not exist`);

  const sqlite = await openBrepDatabase({ stateDirectory });
  site.onClose(() => sqlite.destroy());
  const counts = await copyDatabase(sqlite, await site.database());
  const rows = [...counts.values()].reduce((sum, count) => sum + count, 0);
  console.log(`copied ${rows} rows of ${counts.size} tables; ${file} is kept, and no longer used`);
}

export function register(program: Command): void {
  program
    .command("database")
    .description("look after the database")
    .command("copy")
    .description(
      "copy the SQLite database in state-dir to the empty PostgreSQL one at database-url; stop the server first",
    )
    .addOption(configOption())
    .action(copy);
}
