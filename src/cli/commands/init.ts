import { existsSync } from "node:fs";
import path from "node:path";
import type { Command } from "commander";
import { COMPANION_FILES, configTemplate } from "../../config/template.js";
import { makeDirectory, replaceFile } from "../../fsops/durable.js";
import { UserError } from "../../platform/errors/user-error.js";
import { shellWord } from "../../platform/process/shell-word.js";

async function init(directory: string): Promise<void> {
  const config = path.join(directory, "brep.conf");
  if (existsSync(config)) throw new UserError(`${config} exists already, and is left as it is`);
  await makeDirectory(directory);
  for (const [name, text] of Object.entries(COMPANION_FILES)) {
    const file = path.join(directory, name);
    if (!existsSync(file)) await replaceFile(file, text);
  }
  await replaceFile(config, configTemplate("var"));
  console.log(`Wrote ${config}. Start the server with:\n\n  brep serve --config ${shellWord(config)}`);
}

export function register(program: Command): void {
  program
    .command("init")
    .description("write a working configuration that keeps all its state in one directory")
    .argument("<dir>", "where brep.conf and the state go")
    .action(init);
}
