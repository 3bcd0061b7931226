#!/usr/bin/env node
import { readdirSync, readFileSync } from "node:fs";
import { Command } from "commander";
import { UserError } from "../errors/user-error.js";

/** Each file in `commands/` is one command, named as the file. */
interface CommandModule {
  register(program: Command): void;
}

const folder = new URL("commands/", import.meta.url);
const names = readdirSync(folder)
  .filter((file) => file.endsWith(".js"))
  .map((file) => file.slice(0, -".js".length));

const { version }: { version: string } = JSON.parse(
  readFileSync(new URL("../../package.json", import.meta.url), "utf8"),
);
const program = new Command("brep")
  .description("Package repository and CI service for the build2 toolchain")
  .version(version)
  .enablePositionalOptions();

// A command loads no other's code; only the overview and a mistyped name need them all.
const asked = process.argv[2] ?? "";
for (const name of names.includes(asked) ? [asked] : names) {
  const command: CommandModule = await import(new URL(`${name}.js`, folder).href);
  command.register(program);
}

// A reader such as `head` may leave early, and a server outlives its log's reader or a full log disk.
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
