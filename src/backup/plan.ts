import { existsSync, statSync } from "node:fs";
import path from "node:path";
import { type Config, readConfigLines } from "../config/config.js";
import type { Setting } from "../config/lines.js";
import { type Option, splitKey } from "../config/option.js";
import { mirrorDirectory } from "../config/options/mirrors.js";
import { repositoryDirectory } from "../config/options/repository.js";
import { OPTIONS } from "../config/table.js";
import { BUILTIN_PREFIX } from "../config/value-types.js";
import { isWithin } from "../fsops/is-within.js";
import { inboxPlans } from "../intake/plans.js";
import { sqliteFile } from "../platform/db/sqlite-file.js";
import { UserError } from "../platform/errors/user-error.js";
import type { StoredSetting } from "./format.js";

export const CONFIG_NAME = "brep.conf";
export const STATE_NAME = "state";

/** A file or directory of the site, and its `name` in the restored one. Its `kind` says how to copy it. */
export interface Part {
  readonly kind: "settings" | "requests" | "binaries" | "repository" | "mirrors" | "reviews" | "loadtab";
  readonly source: string;
  readonly name: string;
}

/** The options that name a path. They are found by their placeholders, so that a new one cannot be forgotten. */
const PATH_OPTIONS = new Map(
  Object.entries<Option<unknown>>(OPTIONS).filter(([, { placeholder }]) => /(DIR|FILE|PROGRAM)$/.test(placeholder)),
);
const KIND_OF_OPTION: Readonly<Record<string, Part["kind"]>> = {
  "submit-data": "requests",
  "ci-data": "requests",
  "upload-data": "requests",
  "bindist-root": "binaries",
  "repository-dir": "repository",
  "mirror-dir": "mirrors",
};
/** Like all other settings, these are restored under `files/`, but they are copied in their own ways. */
const KIND_OF_SETTING: Readonly<Record<string, Part["kind"]>> = { "reviews-dir": "reviews", loadtab: "loadtab" };
/** These options have a default that depends on other options. */
const DEFAULTED_PATHS: Readonly<Record<string, (config: Config) => string | undefined>> = {
  "repository-dir": repositoryDirectory,
  "mirror-dir": mirrorDirectory,
};
/** These handlers may be given their directory as an argument. */
const KIND_OF_ARGUMENT: Readonly<Record<string, Part["kind"]>> = {
  "builtin:publish": "repository",
  "builtin:bindist": "binaries",
};

/** An option's paths, each with the text that goes before it on its line: `KEY=`, or nothing. */
function pathsOf(config: Config, option: string): [prefix: string, source: string][] {
  const value: unknown = DEFAULTED_PATHS[option]?.(config) ?? Reflect.get(config, option);
  if (value instanceof Map) return [...value].map(([key, source]) => [`${key}=`, source]);
  return [value ?? []].flat().map((source) => ["", String(source)]);
}

/** The default depends on the environment, which for a cron job is seldom the server's. */
function refuseUnusedStateDirectory(directory: string): void {
  if (existsSync(path.join(directory, "created")) || existsSync(sqliteFile(directory))) return;
  throw new UserError(
    `state-dir is not set, and its default here, ${directory}, holds no site; set state-dir in the configuration`,
  );
}

interface BackupPlan {
  readonly parts: Part[];
  readonly settings: StoredSetting[];
  readonly problems: string[];
}

/** Lists what a site consists of, and its settings with every path moved into the restored site. */
export function planBackup(configFile: string, config: Config): BackupPlan {
  const lines = readConfigLines(configFile).filter((line): line is Setting => "name" in line);
  if (!lines.some(({ name }) => name === "state-dir")) refuseUnusedStateDirectory(config["state-dir"]);
  const parts: Part[] = [];
  const problems: string[] = [];
  function include(kind: Part["kind"], source: string, wanted: string): string {
    const known = parts.find((part) => part.source === source && part.kind === kind);
    if (known) return known.name;
    const plain = wanted.replace(/[^\w./-]|\.\./g, "_");
    let name = plain;
    for (let number = 2; parts.some((part) => part.name === name); number++) name = `${plain}-${number}`;
    parts.push({ kind, source, name });
    return name;
  }

  function movedOption(name: string, prefix: string, source: string): StoredSetting[] {
    // Staging directories go back to their default, which is on the data directory's file system.
    if (name.endsWith("-temp")) return [];
    if (name === "state-dir") return [{ name, value: "", path: STATE_NAME }];
    // A program outside the configuration's directory is installed software, and may need the files beside it.
    const isInstalled = name.endsWith("-handler") && !isWithin(source, path.dirname(path.resolve(configFile)));
    if (isInstalled || source.startsWith(BUILTIN_PREFIX)) return [{ name, value: prefix + source }];
    const kind = KIND_OF_OPTION[name];
    const own = [name.replace(/-(dir|root)$/, ""), prefix.slice(0, -1)].filter(Boolean).join("-");
    const wanted = kind ? own : `files/${path.basename(source)}`;
    return [{ name, value: prefix, path: include(kind ?? KIND_OF_SETTING[name] ?? "settings", source, wanted) }];
  }

  /** An argument that names a part of the site must not lead the restored site back to the original. */
  function movedArgument({ name, value }: Setting): StoredSetting {
    const [key, argument] = name.startsWith("upload-") ? splitKey(value) : [undefined, value];
    const inbox = inboxPlans(config).find((plan) => name === `${plan.family}-handler-argument` && plan.key === key);
    const kind = KIND_OF_ARGUMENT[inbox?.handler ?? ""];
    const source = path.resolve(argument);
    const moved = { name, value: key === undefined ? "" : `${key}=` };
    const previous = inbox?.handlerArguments[inbox.handlerArguments.indexOf(argument) - 1];
    if (kind && /^[^-]/.test(argument) && previous !== "--result-url") {
      const isThere = statSync(source, { throwIfNoEntry: false })?.isDirectory();
      if (isThere) return { ...moved, path: include(kind, source, kind) };
      problems.push(`${name} names ${source}, which is no directory and is left out; write it as an absolute path`);
    }
    const part = source === path.resolve(configFile) ? CONFIG_NAME : parts.find((each) => each.source === source)?.name;
    return part !== undefined && path.isAbsolute(argument) ? { ...moved, path: part } : { name, value };
  }

  const settings = [...PATH_OPTIONS.keys()].flatMap((name) =>
    pathsOf(config, name).flatMap(([prefix, source]) => movedOption(name, prefix, source)),
  );
  for (const line of lines) {
    const { name, value } = line;
    if (PATH_OPTIONS.has(name) || name === "database-url") continue;
    settings.push(name.endsWith("-handler-argument") ? movedArgument(line) : { name, value });
  }
  for (const file of [configFile, ...lines.map(({ place }) => place.replace(/:\d+$/, ""))]) {
    include("settings", path.resolve(file), `original-configuration/${path.basename(file)}`);
  }
  return { parts, settings, problems };
}

/** Writes the configuration of a site that has been restored into `directory`. */
export function configurationText(settings: readonly StoredSetting[], directory: string): string {
  const lines = settings.map(({ name, value, path: file }) => {
    // Unlike an option's path, a handler's argument is not resolved against the configuration's directory.
    const base = name.endsWith("-handler-argument") ? directory : "";
    const text = value + (file === undefined ? "" : path.join(base, file));
    return `${name} ${/^$|^["'\s]|["'\s]$/.test(text) ? `"${text}"` : text}\n`;
  });
  return `# Restored from a backup. The site's own files, with their comments, are in original-configuration/.\n\n${lines.join("")}`;
}
