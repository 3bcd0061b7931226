import type { Config } from "../config/config.js";

/** Returns the URL to give to `bpkg add`. `base` is the site's host and root, such as `https://pkg.example.org/`. */
export function repositoryUrl(base: string, section = ""): string {
  return `${base.replace(/\/$/, "")}/1${section && `/${section}`}`;
}

/** Returns the URLs of these sections, or an empty list if the configuration has no `host`. */
export function repositoryUrls({ host, root }: Config, sections: Iterable<string>): string[] {
  return host === undefined ? [] : [...sections].map((section) => repositoryUrl(host + root, section));
}
