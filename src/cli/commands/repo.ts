import { type Command, InvalidArgumentError, Option } from "commander";
import { InvalidValue } from "../../build2/error.js";
import { parsePackageName } from "../../build2/name.js";
import { type PackageReference, parsePackageReference } from "../../build2/package-reference.js";
import { configOption } from "../config-option.js";
import { key } from "../repo/key.js";
import { importFrom, reindex, verify } from "../repo/maintain.js";
import * as mirror from "../repo/mirror.js";
import { approve, reject } from "../repo/moderate.js";
import { list, owner, remove, unyank, yank } from "../repo/packages.js";

const LONGEST_DAYS = 36_500;

function asArgument<T>(parse: () => T): T {
  try {
    return parse();
  } catch (error) {
    throw error instanceof InvalidValue ? new InvalidArgumentError(error.message) : error;
  }
}

const packageName = (text: string): string => asArgument(() => parsePackageName(text));

const addReference = (text: string, earlier: PackageReference[] = []): PackageReference[] => [
  ...earlier,
  asArgument(() => parsePackageReference(text)),
];

function parseDays(text: string): number {
  if (/^[1-9]\d*$/.test(text) && Number(text) <= LONGEST_DAYS) return Number(text);
  throw new InvalidArgumentError(`Give a number from 1 to ${LONGEST_DAYS}.`);
}

function registerMirror(parent: Command): void {
  const command = (name: string, description: string): Command =>
    parent.command(name).description(description).addOption(configOption());
  const packages = ["[package...]", "NAME for the newest version, or NAME/VERSION", addReference] as const;

  command("status", "show each mirror's location, age and problems").action(mirror.status);
  command("refresh", "bring the indexes up to date now").action(mirror.refresh);
  command("fetch", "download packages with their dependencies ahead of their first use")
    .argument(...packages)
    .option("--all", "every version that the mirrors list")
    .action(mirror.fetchAhead);
  command(
    "export",
    "write the indexes and the kept archives, or only these packages with their dependencies, to a file",
  )
    .argument("<file>", "the tar file to write")
    .argument(...packages)
    .action(mirror.exportTo);
  command("import", "check an export against the origin's signature, and add it")
    .argument("<file>")
    .action(mirror.importFile);
  command("forget", "delete kept archives, so that their versions follow the origin again")
    .argument("<package...>", "NAME for every version, or NAME/VERSION", addReference)
    .action(mirror.forget);
}

export function register(program: Command): void {
  const repo = program.command("repo").description("manage the package repository, also while the server runs");
  const command = (name: string, description: string): Command =>
    repo.command(name).description(description).addOption(configOption());
  const skipInvalid = ["--skip-invalid", "leave out the files that cannot be taken, instead of stopping"] as const;

  command("list", "list the published versions")
    .argument("[name]", "only this package's", packageName)
    .option("--queued", "list the submissions that wait for approval instead")
    .action(list);
  command("approve", "publish a queued submission").argument("<reference>").action(approve);
  command("reject", "delete a queued submission").argument("<reference>").action(reject);
  command("yank", "take versions out of the index, and keep their archives for those who have fetched")
    .argument("<package...>", "NAME/VERSION", addReference)
    .requiredOption("--reason <text>", "why; it is shown on the version's page")
    .option("--all", "let a NAME alone stand for all its versions")
    .option("--section <section>", "only in this section")
    .action(yank);
  command("unyank", "put yanked versions back into the index")
    .argument("<package...>", "NAME/VERSION", addReference)
    .option("--all", "let a NAME alone stand for all its yanked versions")
    .option("--section <section>", "only in this section")
    .action(unyank);
  command("remove", "take versions out of the index, and delete their archives")
    .argument("<package...>", "NAME/VERSION", addReference)
    .option("--all", "let a NAME alone stand for all its versions")
    .option("--section <section>", "only from this section")
    .action(remove);
  command("owner", "show or change which token may publish a package")
    .argument("<name>", "the package, which need not be published yet", packageName)
    .argument("[token]", "the name of the new owner's token")
    .option("--clear", "leave the name to whoever publishes it next")
    .action(owner);
  command("key", "sign the repository from now on, and print the certificate's fingerprint")
    .option("--organization <name>", "make a key and a certificate for this organization")
    .option("--email <address>", "the certificate's contact")
    .option("--name <prefix>", "the repositories that it is valid for (default: from host and root)")
    .option("--days <count>", "how long it is valid", parseDays, 3650)
    .addOption(
      new Option("--certificate <file>", "use this PEM certificate instead").conflicts([
        "organization",
        "email",
        "name",
        "days",
      ]),
    )
    .option("--key <file>", "its PEM private key")
    .option("--replace", "change the certificate of a signed repository")
    .action(key);
  command("import", "add the packages, sections and settings of an existing repository")
    .argument("<dir>", "its directory, with or without the final 1/")
    .option("--key <file>", "the private key of its certificate, to go on signing with it")
    .addOption(new Option("--unsigned", "drop its certificate").conflicts("key"))
    .option(...skipInvalid)
    .action(importFrom);
  command("reindex", "read every archive and the settings again, and write a new index")
    .option(...skipInvalid)
    .action(reindex);
  command("verify", "check every archive, the index and the signature; exit 1 on damage").action(verify);
  registerMirror(repo.command("mirror").description("manage the copies of other repositories"));
}
