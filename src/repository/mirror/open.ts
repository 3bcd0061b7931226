import path from "node:path";
import { withoutCredentials } from "../../build2/location.js";
import { mirrorDirectory } from "../../config/options/mirrors.js";
import type { Site } from "../../site/site.js";
import type { OtherRepository } from "../other.js";
import type { Repository } from "../repository.js";
import { EMPTY } from "../snapshot.js";
import { mirrorPath } from "./links.js";
import type { Mirror } from "./mirror.js";

/** Opens the configured mirrors. Call it once, and share the result. */
export async function openMirrors(site: Site, repository: Repository | undefined): Promise<Mirror[]> {
  const { config } = site;
  const directory = mirrorDirectory(config);
  if (directory === undefined) return [];
  // Mirrors need the HTTP client, which a site without them does not load.
  const { Mirror } = await import("./mirror.js");
  const context = { mirrors: config.mirror, repository, isClosed: config["mirror-refresh"] === 0 };
  const mirrors = config.mirror.map((setting) => new Mirror(setting, path.join(directory, setting.name), context));
  site.onClose(() => Promise.all(mirrors.map((mirror) => mirror.close())));
  return mirrors;
}

/** Presents the mirrors to the pages. A mirror that cannot be read counts as empty; its refreshes log the cause. */
export function mirrorsForPages({ config }: Site, mirrors: () => Promise<readonly Mirror[]>): OtherRepository[] {
  return config.mirror.map(({ name, root }, index) => {
    const open = async (): Promise<Mirror | undefined> => (await mirrors())[index];
    async function freshness() {
      const status = await (await open())?.status();
      return { checked: status?.checked, problem: status?.problem };
    }
    async function current() {
      const view = await (await open())?.reader.view().catch(() => undefined);
      return view?.snapshot() ?? EMPTY;
    }
    return { name, origin: withoutCredentials(root).text, mirror: { path: mirrorPath(name), freshness }, current };
  });
}
