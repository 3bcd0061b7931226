#!/usr/bin/env node
import { Command } from "commander";
import { UserError } from "../platform/errors/user-error.js";
import { version } from "./version.js";

interface CommandModule {
  register(program: Command): void;
}

/**
 * Every command, by name. These imports are lazy because loading all commands takes several times as long as
 * starting Node, which a handler script would pay for each `brep manifest get`. A command loads the rest at once.
 */
const COMMANDS = new Map<string, () => Promise<CommandModule>>([
  ["agent", () => import("./commands/agent.js")],
  ["audit", () => import("./commands/audit.js")],
  ["backup", () => import("./commands/backup.js")],
  ["build", () => import("./commands/build.js")],
  ["builds", () => import("./commands/builds.js")],
  ["check", () => import("./commands/check.js")],
  ["clean", () => import("./commands/clean.js")],
  ["database", () => import("./commands/database.js")],
  ["failed", () => import("./commands/failed.js")],
  ["init", () => import("./commands/init.js")],
  ["manifest", () => import("./commands/manifest.js")],
  ["remote", () => import("./commands/remote.js")],
  ["repo", () => import("./commands/repo.js")],
  ["restore", () => import("./commands/restore.js")],
  ["sandbox", () => import("./commands/sandbox.js")],
  ["serve", () => import("./commands/serve.js")],
  ["session", () => import("./commands/session.js")],
  ["systemd", () => import("./commands/systemd.js")],
  ["token", () => import("./commands/token.js")],
  ["verify", () => import("./commands/verify.js")],
]);

const program = new Command("brep")
  .description("Package repository and CI service for the build2 toolchain")
  .version(version)
  .enablePositionalOptions();

// Without a known command, all are loaded, for the help text or to suggest the nearest name.
const asked = COMMANDS.get(process.argv[2] ?? "");
for (const load of asked ? [asked] : COMMANDS.values()) (await load()).register(program);

// A failed write must not crash the command: `head` may exit early, and a server must survive a full log disk.
for (const stream of [process.stdout, process.stderr]) {
  stream.on("error", (error: NodeJS.ErrnoException) => {
    if (error.code !== "EPIPE") process.exitCode ||= 1;
  });
}

try {
  await program.parseAsync();
} catch (error) {
  const isSystemError = error instanceof Error && "syscall" in error;
  if (!(error instanceof UserError || isSystemError)) throw error;
  console.error(error.message);
  process.exitCode = 1;
}
