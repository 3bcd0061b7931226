import { InvalidValue, quote } from "../build2/error.js";
import { FileError } from "../build2/file-error.js";
import { parseLocation, type RepositoryLocation, resolveLocation } from "../build2/location.js";
import type { Git } from "./git/git.js";
import { readConfig, type TreeEntry } from "./git/objects.js";

/** Reads a `.gitmodules` blob into each submodule's URL by its path. As in bpkg, `update = none` leaves one out. */
export async function readSubmoduleUrls(git: Git, file: TreeEntry): Promise<Map<string, string>> {
  const sections = new Map<string, Map<string, string>>();
  for (const [setting, value] of await readConfig(git, file)) {
    const [, name, key = ""] = /^submodule\.(.+)\.(path|url|update)$/s.exec(setting) ?? [];
    if (name) sections.set(name, (sections.get(name) ?? new Map<string, string>()).set(key, value));
  }
  const wanted = [...sections.values()].filter((section) => section.get("update") !== "none");
  return new Map(wanted.map((section) => [section.get("path")?.replace(/\/$/, "") ?? "", section.get("url") ?? ""]));
}

/** `url` is a URL, `[USER@]HOST:PATH`, or relative to the repository that has the submodule. */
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
