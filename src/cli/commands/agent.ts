import { existsSync } from "node:fs";
import path from "node:path";
import { type Command, Option } from "commander";
import type { ConfigOptions } from "../../agent/config.js";
import { keyFileOf, loadAgentConfig } from "../../agent/config.js";
import { checkAgent, runAgent } from "../../agent/service/agent.js";
import { fingerprintOf, publicPem, readOrCreateKey } from "../../agent/signing/keys.js";
import { Log } from "../../platform/log/log.js";
import { stderrSink } from "../../platform/log/sinks.js";
import { addBuilderOptions, repeated } from "../agent/options.js";
import { stopSignals } from "../agent/stop.js";

interface AgentFlags extends ConfigOptions {
  readonly check?: boolean;
  readonly logFormat: "text" | "json";
}

async function run(options: AgentFlags, version: string): Promise<void> {
  const config = await loadAgentConfig(options);
  const log = new Log(stderrSink(options.logFormat));
  const signals = stopSignals(config["stop-seconds"], log);
  try {
    if (options.check) await checkAgent(config, log, signals.stop);
    else await runAgent(config, version, log, signals);
  } catch (error) {
    if (error !== signals.stop.reason) throw error;
  }
}

async function printKey(file: string | undefined, options: ConfigOptions): Promise<void> {
  const keyFile = file === undefined ? keyFileOf(await loadAgentConfig(options)) : path.resolve(file);
  const isNew = !existsSync(keyFile);
  const key = await readOrCreateKey(keyFile);
  console.error(`${isNew ? "made" : "found"} ${keyFile}, with the fingerprint ${fingerprintOf(key)}`);
  process.stdout.write(publicPem(key));
}

export function register(program: Command): void {
  const agent = program
    .command("agent")
    .description("take builds from brep servers and run them in a sandbox")
    .option("--controller <url>", "the root URL of a server; may be repeated", repeated)
    .option("--builds <count>", "how many builds run at once (default: one for every 4 cores)");
  addBuilderOptions(agent)
    .option("--check", "check the configuration, the sandbox, the tools and the auxiliary machines, then exit")
    .addOption(new Option("--log-format <format>").choices(["text", "json"]).default("text"))
    .action((options) => run(options, program.version() ?? ""));
  agent
    .command("key")
    .description("print the agent's public key, first making the key if there is none")
    .argument("[file]", "the private key (default: the one that the agent uses)")
    .option("--config <file>", "an agent configuration in TOML")
    .option("--state-dir <directory>", "the agent's state directory")
    .action((file, _options, command: Command) => printKey(file, command.optsWithGlobals()));
}
