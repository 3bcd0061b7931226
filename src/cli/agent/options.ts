import { type Command, Option } from "commander";
import { ISOLATIONS } from "../../sandbox/environments/definition.js";

export const repeated = (value: string, earlier: string[] = []): string[] => [...earlier, value];

/** The options that `brep agent` and `brep build` share. */
export function addBuilderOptions(command: Command): Command {
  return command
    .option("--config <file>", "an agent configuration in TOML; see etc/agent.toml")
    .option("--recipe <recipe>", "bpkg, make or a recipe file")
    .option("--allow <location>", "a host or URL that sources may be fetched from; may be repeated", repeated)
    .option("--mirror <url>", "the root URL of a server whose mirrors replace their origins; may be repeated", repeated)
    .option("--key <file>", "the private key (default: made in the state directory)")
    .option("--signing-key <file>", "another private key to sign artifacts with")
    .option("--state-dir <directory>", "where keys, environments and running builds are kept")
    .option("-j, --jobs <count>", "parallel jobs within one build")
    .addOption(new Option("--isolation <kind>", "what builds run in (default: as configured)").choices(ISOLATIONS))
    .option("--unsandboxed", "run builds with no isolation at all");
}
