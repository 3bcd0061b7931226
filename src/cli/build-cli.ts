#!/usr/bin/env node
import { Command } from "commander";
import { UserError } from "../platform/errors/user-error.js";
import { hasBareWrapper, runLocalMake } from "../remote/client/bare-wrapper.js";
import { printMessage } from "../remote/client/relay-events.js";
import { buildRemotely } from "../remote/client/remote-build.js";
import { CONFIG_FILE, type Flags, findProjectRoot } from "../remote/client/settings.js";
import { version } from "./version.js";

const words = process.argv.slice(2);
const isForMake = !/^(make$|--(endpoint|token|timeout|request-id)(=|$))/.test(words[0] ?? "") && hasBareWrapper();

async function build(command: string, args: string[], flags: Flags): Promise<void> {
  const root = findProjectRoot(process.cwd());
  if (root !== undefined) process.exitCode = await buildRemotely(root, command, args, flags);
  else if (isForMake) process.exitCode = runLocalMake(args);
  else throw new UserError(`there is no ${CONFIG_FILE} in this directory or above it`);
}

const program = new Command("build-cli")
  .description(`Run a command on the build server, on the sources that ${CONFIG_FILE} names, and fetch its artifacts`)
  .version(version)
  .option(
    "--endpoint <url>",
    "unix:///PATH, http://HOST or https://HOST (default: $BUILD_SERVICE_ENDPOINT, then the file)",
  )
  .option("--token <token>", "bearer token (default: $BUILD_SERVICE_TOKEN, then the file)")
  .option("--timeout <seconds>", "time limit of the build (default: $BUILD_SERVICE_TIMEOUT, then the file)")
  .option("--request-id <id>", "a name for this build in the server's log")
  .argument("<command>", "a name from the server's [build.commands], such as make")
  .argument("[args...]", "passed on as they are")
  .passThroughOptions()
  .action(build);

// If the output's reader, such as `head`, exits, then exit with SIGPIPE's status. Exiting cancels the build.
for (const stream of [process.stdout, process.stderr]) {
  stream.on("error", (error: NodeJS.ErrnoException) => process.exit(error.code === "EPIPE" ? 141 : 1));
}

try {
  await (isForMake ? build("make", words, {}) : program.parseAsync());
} catch (error) {
  if (!(error instanceof UserError || (error instanceof Error && "syscall" in error))) throw error;
  for (const line of error.message.split("\n")) printMessage(line);
  process.exitCode = 1;
}
