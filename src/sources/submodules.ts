import { InvalidValue, quote } from "../bpkg/error.js";
import { FileError } from "../bpkg/file-error.js";
import { parseLocation, type RepositoryLocation, resolveLocation } from "../bpkg/location.js";
import type { Git } from "../git/git.js";

/** Reads a `.gitmodules` blob into each submodule's URL by its path. As in bpkg, `update = none` leaves one out. */
export async function readSubmoduleUrls(git: Git, blob: string): Promise<Map<string, string>> {
  const args = ["config", "--no-includes", "--null", "--list", "--blob", blob];
  const listing = await git.run(args, "cannot read .gitmodules", { outputLimit: 1024 * 1024 });
  const sections = new Map<string, Map<string, string>>();
  for (const setting of listing.toString().split("\0")) {
    const [, name, key = "", value = ""] = /^submodule\.([^\n]+)\.(path|url|update)\n(.*)$/s.exec(setting) ?? [];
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
