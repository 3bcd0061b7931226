import { type Command, InvalidArgumentError, Option } from "commander";
import { ISOLATIONS } from "../../sandbox/environments/definition.js";
import { parseSize } from "../../sandbox/size.js";
import { repeated } from "../agent/options.js";
import type { SandboxFlags } from "../sandbox/flags.js";
import { main } from "../sandbox/main.js";

function wholeNumber(text: string): number {
  if (!/^\d{1,15}$/.test(text)) throw new InvalidArgumentError("Expected a whole number.");
  return Number(text);
}

function size(text: string): number {
  const bytes = parseSize(text);
  if (bytes === undefined) throw new InvalidArgumentError("Expected a number of bytes, which may end in K, M or G.");
  return bytes;
}

/** These flags conflict with `--enter`, because a sandbox that is already open keeps its own settings. */
const SANDBOX_SETTINGS = [
  "work",
  "ro",
  "rw",
  "network",
  "user",
  "environment",
  "rootfs",
  "isolation",
  "unsandboxed",
  "timeout",
  "memory",
  "disk",
  "processes",
  "maxOutput",
];

export function register(program: Command): void {
  program
    .command("sandbox")
    .description("run a command as a build would run: isolated, offline, with a read-only system")
    .argument("[command...]", "the command and its arguments (default: a shell)")
    .passThroughOptions()
    .option("--work <dir>", "work in this directory (default: an empty one that is thrown away)")
    .option("--ro <source[:target]>", "show a path of the host read-only; may be repeated", repeated)
    .option("--rw <source[:target]>", "show a path of the host writable; may be repeated", repeated)
    .option("--env <name[=value]>", "set a variable, or pass on yours; may be repeated", repeated)
    .option("--network", "share the host's network")
    .option("--user <user[:group]>", "as root: who runs the command on the host (default: nobody)")
    .option("--timeout <seconds>", "stop the command after this long, and exit 124", wholeNumber)
    .option("--max-output <size>", "stop the command once it has printed this much", size)
    .option("--memory <size>", "limit memory", size)
    .option("--disk <size>", "stop the command once the --work directory takes this much space", size)
    .option("--processes <count>", "limit processes and threads", wholeNumber)
    .option("--environment <file[#table]>", "use the environment that a TOML file, or a table of it, defines")
    .addOption(new Option("--rootfs <url>", "use this archive of a root file system").conflicts("environment"))
    .addOption(new Option("--sha256 <checksum>", "the checksum of that archive").conflicts("environment"))
    .addOption(new Option("--isolation <kind>", "isolate with this, whatever the environment says").choices(ISOLATIONS))
    .option("--make", "make the environment's root file system and guest, try them, and run nothing else")
    .option(
      "--store <dir>",
      "where root file systems and guests are kept (default: environments/ in the state directory)",
    )
    .option("--unsandboxed", "run with no isolation at all")
    .option("--check", "say whether the sandbox works on this machine, and what it can limit")
    .option("--list", "list the root file systems and guests in the store")
    .option(
      "--collect <keep>",
      "remove the least recently used entries of the store until this many remain; those in use count, but always stay",
      wholeNumber,
    )
    .addOption(new Option("--enter <file>", "enter a sandbox that a build holds open").conflicts(SANDBOX_SETTINGS))
    .option("--release <file>", "let the build that holds a sandbox open go on")
    .action(async (command: string[], flags: SandboxFlags) => {
      process.exitCode = await main(command, flags);
    });
}
