import type { Command } from "commander";
import { readConfig } from "../../config/config.js";
import { rejectErrors } from "../../config/problem.js";
import { type ListenAddress, listenAddress } from "../../config/value-types.js";
import { checkSite } from "../../server/check.js";
import { serve } from "../../server/serve.js";
import { Site } from "../../site/site.js";
import { configOption } from "../config-option.js";
import { parseAs } from "../parse-as.js";

async function run(options: { config: string; listen?: ListenAddress }): Promise<void> {
  const { config, problems } = readConfig(options.config);
  problems.push(...(await checkSite(config)));
  rejectErrors(problems);

  await using site = new Site(config);
  for (const { place, message } of problems) site.log.warning(`${place}: ${message}`);
  await serve(site, options.listen ?? config.listen);
}

export function register(program: Command): void {
  program
    .command("serve")
    .description("run the server in the foreground")
    .addOption(configOption())
    .option("--listen <host:port>", "where to listen, instead of the listen option", parseAs(listenAddress))
    .action(async (options) => {
      await run(options);
      // A hanging mail server must not keep the process alive. The unsent message stays in the spool.
      setTimeout(() => process.exit(), 500).unref();
    });
}
