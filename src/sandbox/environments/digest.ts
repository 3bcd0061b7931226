import { createHash } from "node:crypto";
import { existsSync, readFileSync, statSync } from "node:fs";
import { packTar } from "../../platform/archive/pack-tar.js";
import { SandboxError } from "../options.js";
import type { EnvironmentDefinition } from "./definition.js";

const HOST_RELEASE = "/etc/os-release";

/** Returns the hash that identifies an environment. It covers everything that affects the contents, but not the URL. */
export async function digestOf(definition: EnvironmentDefinition): Promise<string> {
  const { url, sha256, bootstrap, refresh, files, tools = [], env = {}, persist, allow } = definition;
  const base =
    url === undefined
      ? [existsSync(HOST_RELEASE) && readFileSync(HOST_RELEASE, "utf8"), tools]
      : [sha256, bootstrap, refresh];
  // With `persist`, builds change the shared tree, so environments that allow different changes must not share one.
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
