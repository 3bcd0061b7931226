import { InvalidValue, quote } from "../build2/error.js";
import { FileError } from "../build2/file-error.js";
import { parseLocation, type RepositoryLocation, resolveLocation } from "../build2/location.js";
import type { Git } from "./git/git.js";
import { readConfig, type TreeEntry } from "./git/objects.js";

/** Reads `.gitmodules` and maps each submodule's path to its URL. Like bpkg, it skips those with `update = none`. */
export async function readSubmoduleUrls(git: Git, file: TreeEntry): Promise<Map<string, string>> {
  const sections = new Map<string, Map<string, string>>();
  for (const [setting, value] of await readConfig(git, file)) {
    const [, name, key = ""] = /^submodule\.(.+)\.(path|url|update)$/s.exec(setting) ?? [];
    if (name) sections.set(name, (sections.get(name) ?? new Map<string, string>()).set(key, value));
  }
  const wanted = [...sections.values()].filter((section) => section.get("update") !== "none");
  return new Map(wanted.map((section) => [section.get("path")?.replace(/\/$/, "") ?? "", section.get("url") ?? ""]));
}

/** Resolves a submodule's `url`, which is a URL, `[USER@]HOST:PATH`, or a path relative to the parent repository. */
export function submoduleLocation(path: string, url: string, parent: RepositoryLocation): RepositoryLocation {
  try {
    if (/^\.\.?\//.test(url)) return resolveLocation(url, parent, "git");
    const [, host, scpPath] = /^([^/:]+):(?!\/\/)\/?(.*)$/s.exec(url) ?? [];
    return parseLocation(host ? `ssh://${host}/${scpPath}` : url, "git");
  } catch (error) {
    if (!(error instanceof InvalidValue)) throw error;
    throw new FileError(".gitmodules", `invalid URL for the submodule ${quote(path)}: ${error.message}`);
  }
}
