import { createHash } from "node:crypto";
import { existsSync, readFileSync, statSync } from "node:fs";
import { packTar } from "../../archive/pack-tar.js";
import { SandboxError } from "../options.js";
import type { EnvironmentDefinition } from "./definition.js";

const HOST_RELEASE = "/etc/os-release";

/** Names an environment by all that goes into making it. Where the archive is kept makes no difference. */
export async function digestOf(definition: EnvironmentDefinition): Promise<string> {
  const { url, sha256, bootstrap, refresh, files, tools = [], env = {}, persist, allow } = definition;
  const base =
    url === undefined
      ? [existsSync(HOST_RELEASE) && readFileSync(HOST_RELEASE, "utf8"), tools]
      : [sha256, bootstrap, refresh];
  // What builds may change for good must not be shared with builds that allow less.
  const lasting = persist ? [allow?.install, allow?.users, allow?.groups] : [];
  const hash = createHash("sha256").update(JSON.stringify([process.arch, base, Object.entries(env).sort(), lasting]));
  if (files !== undefined) {
    if (!statSync(files, { throwIfNoEntry: false })?.isDirectory()) {
      throw new SandboxError(`the environment's files, ${files}, is not a directory`);
    }
    for await (const chunk of packTar(files, { modified: new Date(0) })) hash.update(chunk);
  }
  return hash.digest("hex");
}
