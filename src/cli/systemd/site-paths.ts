import { existsSync, readFileSync } from "node:fs";
import path from "node:path";
import { type Config, readConfigLines } from "../../config/config.js";
import type { Option } from "../../config/option.js";
import { OPTIONS } from "../../config/table.js";
import { isWithin } from "../../fsops/is-within.js";
import { inboxPlans } from "../../intake/plans.js";
import { standardPostgresUrl } from "../../platform/db/postgres-url.js";
import { parseLoadtab } from "../../repository/loadtab/parse.js";

/** The server only reads these directories. They stay with whoever maintains them. */
const READ_ONLY_DIRECTORIES = ["build-bot-agent-keys", "reviews-dir"];

export interface SitePaths {
  /** The directories that hold the site's data, which its user must own. */
  readonly data: readonly string[];
  readonly writes: readonly string[];
  readonly reads: readonly string[];
}

/** The values of the options whose placeholder matches, so that a new option cannot be forgotten. */
function pathsOf(config: Config, placeholder: RegExp, except: readonly string[] = []): string[] {
  return Object.entries<Option<unknown>>(OPTIONS)
    .filter(([name, option]) => !except.includes(name) && placeholder.test(option.placeholder))
    .map(([name]): unknown => Reflect.get(config, name))
    .flatMap((value) => (value instanceof Map ? [...value.values()] : value))
    .filter((value): value is string => typeof value === "string" && path.isAbsolute(value));
}

const commonParent = (one: string, other: string): string =>
  isWithin(other, one) ? one : commonParent(path.dirname(one), other);

/** A handler may be given a directory to work in. The server runs in the configuration's directory. */
function handlerDirectories(config: Config, configFile: string): string[] {
  return inboxPlans(config)
    .flatMap(({ handlerArguments }) => handlerArguments)
    .filter((argument) => argument !== "")
    .map((argument) => path.resolve(path.dirname(configFile), argument.replace(/^file:\/\//, "")))
    .filter((directory) => existsSync(`${directory}/.`));
}

function databaseSockets({ "database-url": url }: Config): string[] {
  if (url === undefined) return [];
  const { hostname, searchParams } = new URL(standardPostgresUrl(url) ?? url);
  return [searchParams.get("host") ?? decodeURIComponent(hostname)].filter((host) => path.isAbsolute(host));
}

function loadtabCaches({ loadtab }: Config): string[] {
  if (loadtab === undefined || !existsSync(loadtab)) return [];
  return parseLoadtab(readFileSync(loadtab, "utf8"), loadtab).lines.map(({ cache }) => cache);
}

export function sitePaths(config: Config, configFile: string): SitePaths {
  const data = pathsOf(config, /DIR$/, READ_ONLY_DIRECTORIES);
  // Each writable path becomes a mount, and a request cannot be renamed from one mount to another.
  const parents = inboxPlans(config).map((plan) => commonParent(plan.dataDirectory, plan.tempDirectory));
  const included = readConfigLines(configFile).map(({ place }) => path.resolve(place.replace(/:\d+$/, "")));
  return {
    data,
    writes: [...data, ...parents, ...handlerDirectories(config, configFile)],
    reads: [
      ...included,
      ...pathsOf(config, /(DIR|FILE|PROGRAM)$/),
      ...databaseSockets(config),
      ...loadtabCaches(config),
    ],
  };
}
