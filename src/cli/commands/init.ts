import { existsSync } from "node:fs";
import path from "node:path";
import type { Command } from "commander";
import { COMPANION_FILES, configTemplate } from "../../config/template.js";
import { directoryPath, postgresUrl } from "../../config/value-types.js";
import { makeDirectory, replaceFile } from "../../fsops/durable.js";
import { messageOf } from "../../platform/errors/message.js";
import { UserError } from "../../platform/errors/user-error.js";
import { shellWord } from "../../platform/process/shell-word.js";
import { parseAs } from "../parse-as.js";

/** The URL is checked here and not by the argument parser, whose message would repeat it with its password. */
function databaseLines(url: string | undefined): string {
  if (url === undefined) return "";
  try {
    postgresUrl.parse(url, "");
  } catch (error) {
    throw new UserError(`--database-url: ${messageOf(error)}`);
  }
  return `\n## PostgreSQL\n\ndatabase-url ${url}\n`;
}

async function init(directory: string, { dataDir = "var", databaseUrl }: { dataDir?: string; databaseUrl?: string }) {
  const config = path.join(directory, "brep.conf");
  if (existsSync(config)) throw new UserError(`${config} exists already, and is left as it is`);
  if (/\p{Cc}/u.test(dataDir + (databaseUrl ?? ""))) throw new UserError("a setting cannot hold a control character");
  const text = configTemplate(dataDir) + databaseLines(databaseUrl);
  await makeDirectory(directory);
  for (const [name, content] of Object.entries(COMPANION_FILES)) {
    const file = path.join(directory, name);
    if (!existsSync(file)) await replaceFile(file, content);
  }
  const hasPassword = /^[^/]*\/\/[^/@]*:[^/]*@|[?&]password=/.test(databaseUrl ?? "");
  await replaceFile(config, text, hasPassword ? { mode: 0o600 } : {});
  if (hasPassword)
    console.log("The configuration holds a password, so only its owner can read it; the server must be that user.");
  console.log(`Wrote ${config}. Start the server with:\n\n  brep serve --config ${shellWord(config)}`);
}

export function register(program: Command): void {
  program
    .command("init")
    .description("write a working configuration that keeps all its state in one directory")
    .argument("<dir>", "where brep.conf and the state go")
    .option("--data-dir <dir>", "where the state goes instead, such as /var/lib/brep", parseAs(directoryPath))
    .option("--database-url <url>", "a PostgreSQL database to use instead of SQLite")
    .action(init);
}
