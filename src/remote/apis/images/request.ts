import { z } from "zod";
import { Refusal } from "../../../platform/errors/refusal.js";
import { lastValue } from "../../../platform/http/parameters.js";
import { allowListEntryProblem } from "../../../platform/net/allow-list.js";
import { argument } from "../../config/values.js";
import { jsonParameter } from "../../http/json-parameter.js";
import type { BuildUpload } from "../../http/upload.js";
import type { ImageSettings } from "./settings.js";

const MAX_DOMAINS = 100;
const MIN_MEMORY_MB = 128;
const buildArguments = z.record(z.string().regex(/^[A-Za-z_]\w{0,127}$/), argument.max(30_000));

/** The options that the client chose for its build. They are stored and logged, so they must hold no secret. */
export interface BuildPolicy {
  readonly timeoutSeconds: number;
  readonly memoryMegabytes: number;
  /** The processors of the build's guest. If it is not set, the build gets all that the operator allows. */
  readonly cpus?: number | undefined;
  readonly network: "isolated" | "egress";
  /** The domains that the build may reach. If there are none, it may reach all that the operator allows. */
  readonly domains: readonly string[];
  readonly cacheScope: string | undefined;
  readonly buildArguments: Readonly<Record<string, string>>;
}

export interface Timeouts {
  readonly default_sec: number;
  readonly max_sec: number;
}

function numberWithin({ parameters }: BuildUpload, name: string, least: number, most: number): number | undefined {
  const text = lastValue(parameters, name);
  if (!text) return undefined;
  if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text);
  throw new Refusal(400, `invalid ${name}: expected a whole number from ${least} to ${most}`);
}

function networkOf({ parameters }: BuildUpload, settings: ImageSettings): Pick<BuildPolicy, "network" | "domains"> {
  const network = lastValue(parameters, "network_mode") || "isolated";
  if (network !== "isolated" && network !== "egress") {
    throw new Refusal(400, "invalid network_mode: expected isolated or egress");
  }
  if (network === "egress" && settings.egress.length === 0) {
    throw new Refusal(403, "network_mode egress is not allowed: images.egress is empty on this server");
  }
  const domains = parameters
    .filter(({ name }) => name === "allowed_domains")
    .flatMap(({ value = "" }) => value.split(/[\s,]+/).filter(Boolean));
  const problem =
    domains.length > MAX_DOMAINS ? `more than ${MAX_DOMAINS}` : domains.map(allowListEntryProblem).find(Boolean);
  if (problem) throw new Refusal(400, `invalid allowed_domains: ${problem}`);
  if (domains.length > 0 && network !== "egress") throw new Refusal(400, "allowed_domains needs network_mode egress");
  return { network, domains };
}

function cacheScopeOf({ parameters }: BuildUpload): string | undefined {
  const scope = lastValue(parameters, "cache_scope") || undefined;
  if (scope === undefined || (scope.length <= 64 && /^[a-z0-9]+([._-][a-z0-9]+)*$/.test(scope))) return scope;
  throw new Refusal(400, "invalid cache_scope: expected up to 64 of a-z and 0-9, with . _ or - between them");
}

export function parsePolicy(upload: BuildUpload, settings: ImageSettings, timeouts: Timeouts): BuildPolicy {
  const usualTimeout = settings.timeout_sec ?? timeouts.default_sec;
  const values = jsonParameter(upload.parameters, "build_args", buildArguments, "a JSON object of names and texts");
  return {
    timeoutSeconds:
      numberWithin(upload, "timeout_seconds", 1, Math.max(timeouts.max_sec, usualTimeout)) ?? usualTimeout,
    memoryMegabytes: numberWithin(upload, "memory_mb", MIN_MEMORY_MB, settings.memory_mb) ?? settings.memory_mb,
    cpus: settings.isolation === "vm" ? numberWithin(upload, "cpus", 1, settings.vm.cpus) : undefined,
    ...networkOf(upload, settings),
    cacheScope: cacheScopeOf(upload),
    buildArguments: values ?? {},
  };
}
