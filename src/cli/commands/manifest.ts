import { readFile } from "node:fs/promises";
import { buffer } from "node:stream/consumers";
import type { Command } from "commander";
import { manifestsFromJson } from "../../manifest/json.js";
import { ManifestError, valueOf, valuesOf } from "../../manifest/manifest.js";
import { parseManifestList } from "../../manifest/parse.js";
import { serializeManifestList } from "../../manifest/serialize.js";
import { messageOf } from "../../platform/errors/message.js";
import { UserError } from "../../platform/errors/user-error.js";

const FILE_HELP = "the input; standard input if absent or -";

export function register(program: Command): void {
  const manifest = program.command("manifest").description("read and write manifests");

  manifest
    .command("to-json")
    .description("print a list of manifests, each a list of [name, value]")
    .argument("[file]", FILE_HELP)
    .action((file?: string) => convert(file, (input) => `${JSON.stringify(parseManifestList(input))}\n`));

  manifest
    .command("from-json")
    .description("print the manifests that such a list describes")
    .argument("[file]", FILE_HELP)
    .option("--long-lines", "never wrap a line")
    .action((file: string | undefined, options: { longLines?: boolean }) =>
      convert(file, (input) => serializeManifestList(manifestsFromJson(input), options)),
    );

  manifest
    .command("get")
    .description("print a value, the last if it repeats; exit with 1 if there is none")
    .argument("<name>", "the value's name")
    .argument("[file]", FILE_HELP)
    .option("--all", "print every value of that name, each followed by a newline")
    .action((name: string, file: string | undefined, options: { all?: boolean }) =>
      convert(file, (input) => {
        const pairs = parseManifestList(input).flat();
        const last = valueOf(pairs, name);
        if (last === undefined) throw new ManifestError(`no value named '${name}'`);
        return `${options.all ? valuesOf(pairs, name).join("\n") : last}\n`;
      }),
    );
}

async function convert(file = "-", transform: (input: Buffer) => string): Promise<void> {
  const shownName = file === "-" ? "stdin" : file;
  const input = await (file === "-" ? buffer(process.stdin) : readFile(file)).catch((error: unknown) => {
    throw new UserError(`${shownName}: cannot be read: ${messageOf(error)}`);
  });
  try {
    process.stdout.write(transform(input));
  } catch (error) {
    throw error instanceof ManifestError ? new UserError(error.in(shownName)) : error;
  }
}
