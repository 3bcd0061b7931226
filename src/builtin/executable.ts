import path from "node:path";
import { defaultConfig, loadConfig } from "../config/config.js";
import { removeAtomically } from "../fsops/durable.js";
import { serializeResult } from "../intake/result.js";
import { messageOf } from "../platform/errors/message.js";
import { UserError } from "../platform/errors/user-error.js";
import { Site } from "../site/site.js";
import { createBuiltinParts } from "./parts.js";
import { BUILTINS } from "./registry.js";
import { asHandler } from "./run.js";

async function run(name: string, argv: readonly string[]): Promise<void> {
  const builtin = await BUILTINS.get(name)?.load();
  const [configFile, args] = argv[0] === "--config" ? [argv[1], argv.slice(2)] : [undefined, [...argv]];
  const last = args.pop();
  if (!builtin || last === undefined) throw new UserError(`usage: ${name} [--config FILE] [ARGUMENT...] DIRECTORY`);
  const directory = path.resolve(last);

  await using site = new Site(configFile === undefined ? defaultConfig() : loadConfig(configFile));
  const problems = await builtin.check(args, site.config);
  if (problems.length > 0) throw new UserError(problems.join("\n"));

  const stop = new AbortController();
  for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => stop.abort());
  const reference = path.basename(directory);
  const parts = createBuiltinParts(site);
  const handler = asHandler(builtin.create(args, parts));
  const result = await handler(directory, { log: site.log.about(reference), signal: stop.signal, onStart() {} });
  if (result.remove && result.status < 400) await removeAtomically(directory);
  process.stdout.write(serializeResult({ ...result, reference: result.reference ?? reference }));
}

/** Runs a built-in handler as a handler program: `NAME [--config FILE] [ARGUMENT...] DIRECTORY`. */
export async function runAsProgram(name: string): Promise<void> {
  try {
    await run(name, process.argv.slice(2));
  } catch (error) {
    console.error(messageOf(error));
    process.exitCode = 1;
  }
}
