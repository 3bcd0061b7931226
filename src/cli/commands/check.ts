import type { Command } from "commander";
import { readConfig } from "../../config/config.js";
import { describeProblem, isError } from "../../config/problem.js";
import { checkIndex, checkSite, probeSite } from "../../server/check.js";
import { configOption } from "../config-option.js";

export function register(program: Command): void {
  program
    .command("check")
    .description("report every problem of a configuration; exit 1 if any is an error")
    .addOption(configOption())
    .action(async (options: { config: string }) => {
      const { config, problems } = readConfig(options.config);
      problems.push(...(await checkSite(config)));
      if (!problems.some(isError)) problems.push(...(await checkIndex(config)), ...(await probeSite(config)));
      problems.sort((a, b) => a.place.localeCompare(b.place, "en", { numeric: true }));
      for (const problem of problems) console.error(describeProblem(problem));
      if (problems.some(isError)) process.exitCode = 1;
      else console.log(`${options.config}: ok`);
    });
}
