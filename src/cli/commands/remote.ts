import { type Command, Option } from "commander";
import { Log } from "../../platform/log/log.js";
import { textSink } from "../../platform/log/sinks.js";
import { loadRemoteConfig } from "../../remote/config/server.js";
import { serveRemoteBuilds } from "../../remote/service.js";

async function serve({ config: file }: { config: string }): Promise<void> {
  const stop = new AbortController();
  for (const signal of ["SIGTERM", "SIGINT"]) process.on(signal, () => stop.abort());
  const config = loadRemoteConfig(file);
  await serveRemoteBuilds(config, new Log(textSink(process.stderr)), stop.signal);
}

export function register(program: Command): void {
  const config = new Option("--config <file>", "the server's TOML file")
    .env("BUILD_SERVICE_CONFIG")
    .default("/etc/build-service/config.toml");
  program
    .command("remote")
    .description("build source trees that clients send")
    .command("serve")
    .description("serve command builds, queued builds and image builds until SIGTERM")
    .addOption(config)
    .action(serve);
}
