import type { Config } from "../config/config.js";

/** What to give `bpkg add`. `base` is the host with the root, such as `https://pkg.example.org/`. */
export function repositoryUrl(base: string, section = ""): string {
  return `${base.replace(/\/$/, "")}/1${section && `/${section}`}`;
}

/** The locations of these sections; none where the configuration has no `host`. */
export function repositoryUrls({ host, root }: Config, sections: Iterable<string>): string[] {
  return host === undefined ? [] : [...sections].map((section) => repositoryUrl(host + root, section));
}
