import path from "node:path";
import type { Config } from "../config.js";
import { defaulted, map, type Option, type OptionTable, optional, splitKey } from "../option.js";
import { BadValue, bytes, count, directoryPath, text } from "../value-types.js";

/** Why `name` cannot be a section's path under `1/`; `undefined` if it can. */
export function sectionNameProblem(name: string): string | undefined {
  const components = name.split("/");
  if (!components.every((component) => /^\w[\w.+-]*$/.test(component)) || name.length > 200) {
    return `'${name}' is no section name: use ASCII letters, digits and '_', '.', '+', '-'`;
  }
  if (components.some((component) => /^\d+$/.test(component))) return `bpkg would take section '${name}' for a version`;
  return components.some((component) => component.endsWith(".manifest")) ? `'${name}' is a file's name` : undefined;
}

const sections: Option<ReadonlyMap<string, string>> = {
  ...map(
    "NAME",
    text("SECTION"),
    "Packages submitted to section `NAME` go to `/1/SECTION`. `NAME` alone means `NAME=NAME`; `*` stands for all others.",
  ),
  add(current, line) {
    const [name, value] = splitKey(line);
    const problem = name === "" ? "the name is empty" : sectionNameProblem(value || name);
    if (problem) throw new BadValue(problem);
    return new Map(current).set(name, value || name);
  },
};

export const repositoryOptions = {
  "repository-dir": optional(
    directoryPath,
    "Holds the package repository, which is served under `/1/`. With `builtin:publish` or `builtin:check` the " +
      "default is `repository` in `state-dir`.",
  ),
  "repository-section": sections,
  "package-max-unpacked-size": defaulted(bytes, 1024 ** 3, "The most that a submitted archive may unpack to."),
  "package-max-entries": defaulted(count, 100_000, "The most files, directories and links in a submitted archive."),
} satisfies OptionTable;

/** The package repository's directory, or `undefined` for a site without a repository. */
export function repositoryDirectory(config: Config): string | undefined {
  const isImplied = ["builtin:publish", "builtin:check"].includes(config["submit-handler"] ?? "");
  return config["repository-dir"] ?? (isImplied ? path.join(config["state-dir"], "repository") : undefined);
}
