import { ifValid } from "../build2/error.js";
import { packageNameProblem } from "../build2/name.js";
import type { BuildKey } from "../build2/protocol/session.js";
import { canonicalTarget } from "../build2/target.js";
import { parseVersion } from "../build2/version.js";
import type { Builds } from "../builds/builds.js";
import { forceRebuild } from "../builds/force.js";
import { describeBuild } from "../builds/notification.js";
import { Refusal } from "../platform/errors/refusal.js";
import { type Exchange, refuseUnintended } from "../platform/http/exchange.js";
import { lastValue, type Parameter } from "../platform/http/parameters.js";
import { send, TEXT_TYPE } from "../platform/http/reply.js";
import { readSmallForm } from "./build-request.js";
import type { RequestParts } from "./parts.js";

/** The short and the long name of each parameter. A long name may also be written with a hyphen. */
const NAMES = {
  pn: "package",
  pv: "version",
  tg: "target",
  tc: "target_config",
  pc: "package_config",
  tn: "toolchain_name",
  tv: "toolchain_version",
} as const;

const spellingsOf = (name: keyof typeof NAMES): string[] => [name, NAMES[name], NAMES[name].replace("_", "-")];

const KNOWN = ["build-force", "reason", ...(Object.keys(NAMES) as (keyof typeof NAMES)[]).flatMap(spellingsOf)];

function keyOf(tenant: string, parameters: readonly Parameter[]): BuildKey {
  /** Reads a required parameter under any of its names. `normalize` returns `undefined` to refuse the value. */
  function read(
    name: keyof typeof NAMES,
    what: string,
    normalize = (text: string): string | undefined => text,
  ): string {
    const text = spellingsOf(name)
      .map((spelling) => lastValue(parameters, spelling))
      .find(Boolean);
    if (text === undefined) throw new Refusal(400, `no ${what}`);
    const value = normalize(text);
    if (value === undefined) throw new Refusal(400, `invalid ${what}: '${text}'`);
    return value;
  }
  // Upstream's links leave a `+` unescaped, so it arrives as a space.
  const version = (text: string): string | undefined => ifValid(() => parseVersion(text.replaceAll(" ", "+")).text);
  return {
    tenant,
    name: read("pn", "package name", (text) => (packageNameProblem(text) ? undefined : text)),
    version: read("pv", "package version", version),
    target: read("tg", "target", canonicalTarget),
    targetConfig: read("tc", "target configuration name"),
    packageConfig: read("pc", "package configuration name"),
    toolchainName: read("tn", "toolchain name"),
    toolchainVersion: read("tv", "toolchain version", version),
  };
}

/** Handles `?build-force`, with which a user asks for a rebuild. */
export async function buildForce(parts: RequestParts, builds: Builds, exchange: Exchange): Promise<void> {
  refuseUnintended(exchange);
  const token = await parts.access.require(exchange, "control");
  const parameters = await readSmallForm(exchange, KNOWN);
  const reason = lastValue(parameters, "reason")?.trim();
  if (!reason) throw new Refusal(400, "missing rebuild reason");
  const key = keyOf(exchange.tenant, parameters);

  if (key.tenant) exchange.log.reference = key.tenant;
  if (await forceRebuild(builds.database, builds.buildtab, key)) {
    exchange.log.warning(
      `${token ?? exchange.clientIp} forced a rebuild of ${describeBuild(key)}: ${reason.slice(0, 200)}`,
    );
  }
  send(exchange, 200, TEXT_TYPE, `Rebuilding in ${parts.config["build-forced-rebuild-timeout"]} seconds.`);
}
