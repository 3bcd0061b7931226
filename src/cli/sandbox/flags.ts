import { readdirSync, statSync } from "node:fs";
import path from "node:path";
import { checkToml, readToml } from "../../config/toml.js";
import { UserError } from "../../platform/errors/user-error.js";
import type { EnvironmentDefinition } from "../../sandbox/environments/definition.js";
import { environmentSchema } from "../../sandbox/environments/definition.js";
import type { HostUser, Mount, Sandbox } from "../../sandbox/options.js";
import { isRoot, lookUpUser } from "../../sandbox/user.js";

export interface SandboxFlags {
  readonly work?: string;
  readonly ro?: string[];
  readonly rw?: string[];
  readonly env?: string[];
  readonly network?: boolean;
  readonly user?: string;
  readonly timeout?: number;
  readonly maxOutput?: number;
  readonly memory?: number;
  readonly disk?: number;
  readonly processes?: number;
  readonly environment?: string;
  readonly rootfs?: string;
  readonly sha256?: string;
  readonly isolation?: EnvironmentDefinition["isolation"];
  readonly make?: boolean;
  readonly store?: string;
  readonly unsandboxed?: boolean;
  readonly check?: boolean;
  readonly list?: boolean;
  readonly collect?: number;
  readonly enter?: string;
  readonly release?: string;
}

function mountOf(text: string, writable: boolean): Mount {
  const [, source = text, target] = /^(.+):(\/.*)$/.exec(text) ?? [];
  return { source: path.resolve(source), target, writable };
}

export function variablesOf({ env = [] }: SandboxFlags): Record<string, string> {
  const wanted = process.stdin.isTTY ? ["TERM", ...env] : env;
  return Object.fromEntries(
    wanted.flatMap((text) => {
      const [, name = text, value = process.env[text]] = /^([^=]*)=(.*)$/s.exec(text) ?? [];
      return value === undefined ? [] : [[name, value]];
    }),
  );
}

/**
 * Chooses who runs the command. As root, the work directory is given to that user, so this refuses a directory that
 * holds another user's files.
 */
async function userOf({ user, work, unsandboxed }: SandboxFlags): Promise<HostUser | undefined> {
  const [name, group] = user?.split(":") ?? [];
  const chosen = name === undefined ? undefined : await lookUpUser(name, group);
  if (work === undefined) return chosen;
  const owner = statSync(work, { throwIfNoEntry: false });
  if (!owner?.isDirectory()) throw new UserError(`${work} is not a directory`);
  if (!isRoot() || chosen?.uid === 0 || chosen?.uid === owner.uid || (unsandboxed && !chosen)) return chosen;
  if (!chosen && owner.uid !== 0) return { uid: owner.uid, gid: owner.gid };
  if (readdirSync(work).length === 0) return chosen;
  throw new UserError(
    `${work} does not belong to ${name ?? "nobody"}, who would run the command: ` +
      "give it to that user, name its owner with --user, or show it read-only with --ro",
  );
}

export async function sandboxOf(flags: SandboxFlags): Promise<Sandbox> {
  const { work, ro = [], rw = [], network, unsandboxed, timeout, maxOutput, memory, disk, processes } = flags;
  return {
    work: work === undefined ? undefined : path.resolve(work),
    mounts: [...ro.map((text) => mountOf(text, false)), ...rw.map((text) => mountOf(text, true))],
    env: variablesOf(flags),
    network,
    user: await userOf(flags),
    limits: { timeoutSeconds: timeout, outputBytes: maxOutput, memoryBytes: memory, diskBytes: disk, processes },
    unsandboxed,
  };
}

function readDefinition({ environment, rootfs, sha256 }: SandboxFlags): EnvironmentDefinition {
  if (environment === undefined && rootfs === undefined && sha256 === undefined) return {};
  if (environment === undefined) {
    const url = rootfs === undefined || rootfs.includes("://") ? rootfs : path.resolve(rootfs);
    return checkToml("--rootfs", environmentSchema, { url, sha256 });
  }
  const [, file = environment, table] = /^(.+)#([^#/]+)$/.exec(environment) ?? [];
  const content = (table?.split(".") ?? []).reduce<unknown>((outer, key) => Object(outer)[key], readToml(file));
  if (content === undefined) throw new UserError(`${file} has no table ${table}`);
  return checkToml(file, environmentSchema, content, table);
}

export function definitionOf(flags: SandboxFlags): EnvironmentDefinition {
  const definition = readDefinition(flags);
  return { ...definition, isolation: flags.isolation ?? definition.isolation };
}
