import { readFile } from "node:fs/promises";
import path from "node:path";
import { type Command, InvalidArgumentError } from "commander";
import { loadConfig } from "../../config/config.js";
import { count, directoryPath, filePath } from "../../config/value-types.js";
import { makeDirectory, replaceFile } from "../../fsops/durable.js";
import { unlessMissing } from "../../fsops/system-error.js";
import { UserError } from "../../platform/errors/user-error.js";
import { configOption } from "../config-option.js";
import { parseDuration } from "../duration.js";
import { parseAs } from "../parse-as.js";
import { agentInstallation } from "../systemd/agent-unit.js";
import { type Installation, remainingSteps } from "../systemd/installation.js";
import { siteInstallation } from "../systemd/site-units.js";
import { HEADER } from "../systemd/unit-file.js";

interface SystemdFlags {
  readonly config?: string;
  readonly agentConfig?: string;
  readonly output: string;
  readonly name: string;
  readonly user?: string;
  readonly agentUser?: string;
  readonly backupDir?: string;
  readonly keepBackups: number;
  readonly archiveAfter: string;
  readonly cleanAfter: string;
  readonly force?: boolean;
}

function parseName(text: string): string {
  if (/^[a-z_][\w-]{0,30}$/i.test(text)) return text;
  throw new InvalidArgumentError("Expected up to 31 letters, digits, - and _, starting with a letter.");
}

function checkDuration(text: string): string {
  parseDuration(text);
  return text;
}

async function installationsOf(flags: SystemdFlags): Promise<Installation[]> {
  const { name, agentConfig, user = name, agentUser = `${name}-agent`, backupDir = `/var/backups/${name}` } = flags;
  if (flags.config === undefined && agentConfig === undefined) throw new UserError("give --config or --agent-config");
  const configFile = flags.config === undefined ? undefined : path.resolve(flags.config);
  const config = configFile === undefined ? undefined : loadConfig(configFile);
  const found = config && configFile ? [siteInstallation(config, { ...flags, user, backupDir, configFile })] : [];
  if (config?.email !== undefined && config["smtp-url"] === undefined) {
    console.error("warning: most sendmail programs cannot run under these units; set smtp-url");
  }
  if (agentConfig === undefined && config?.["build-config"] === undefined) return found;
  return [...found, await agentInstallation(config, { name, user: agentUser, configFile: agentConfig })];
}

async function writeUnits(flags: SystemdFlags): Promise<void> {
  const installations = await installationsOf(flags);
  const units = installations.flatMap(({ files }) => [...files]);
  for (const [name] of flags.force ? [] : units) {
    const file = path.join(flags.output, name);
    const existing = (await unlessMissing(readFile(file, "utf8"))) ?? HEADER;
    if (!existing.startsWith(HEADER)) throw new UserError(`${file} is not from this command; --force replaces it`);
  }
  await makeDirectory(flags.output);
  for (const [name, text] of units) await replaceFile(path.join(flags.output, name), text);

  console.log(`Wrote ${units.map(([name]) => name).join(", ")} in ${flags.output}.`);
  for (const installation of installations) {
    console.log(`\nTo start ${installation.purpose}, run as root:\n`);
    for (const step of remainingSteps(installation)) console.log(`  ${step}`);
  }
}

export function register(program: Command): void {
  program
    .command("systemd")
    .description("write the systemd units and timers for a site and an agent")
    .addOption(configOption().makeOptionMandatory(false))
    .option("--agent-config <file>", "the agent's configuration (default: build for this site)", parseAs(filePath()))
    .option("--output <dir>", "where the units go", parseAs(directoryPath), "/etc/systemd/system")
    .option("--name <name>", "what the units' names start with", parseName, "brep")
    .option("--user <user>", "who runs the server (default: NAME)", parseName)
    .option("--agent-user <user>", "who runs the agent (default: NAME-agent)", parseName)
    .option("--backup-dir <dir>", "where backups go (default: /var/backups/NAME)", parseAs(directoryPath))
    .option("--keep-backups <count>", "how many daily backups are kept", parseAs(count), 7)
    .option("--archive-after <duration>", "stop rebuilding a CI request at this age", checkDuration, "7d")
    .option("--clean-after <duration>", "remove CI requests and failed requests at this age", checkDuration, "90d")
    .option("--force", "replace units that this command did not write")
    .action(writeUnits);
}
