import path from "node:path";
import { parseArgs } from "node:util";
import { tenantUrl } from "../../builds/urls.js";
import type { Config } from "../../config/config.js";
import { Refusal } from "../../platform/errors/refusal.js";
import { splitCredentials } from "../../platform/net/credentials.js";
import { ciAllowList } from "../../sources/ci-fetcher.js";
import { checkWithUsage, RESULT_URL_OPTION, withTrailingSlash } from "../arguments.js";
import type { BuiltinHandler, BuiltinParts } from "../builtin.js";
import { readRepository } from "./fetch.js";
import { readMirrored } from "./mirrored.js";
import { planLines } from "./plan.js";
import { readLoadRequest, selectPackages } from "./request.js";

const USAGE = "load [--result-url URL] [--cancel-url URL] [--private]";
const OPTIONS = {
  ...RESULT_URL_OPTION,
  "cancel-url": { type: "string" },
  private: { type: "boolean" },
} as const;

export function check(args: readonly string[], config: Config): string[] {
  const problems = config["build-config"] === undefined ? ["load needs a configuration with build-config"] : [];
  const usageProblems = checkWithUsage(USAGE, () => {
    parseArgs({ args: [...args], options: OPTIONS });
    return [];
  });
  return [...problems, ...usageProblems];
}

function adviceOnCredentials(location: string, config: Config): string[] {
  const canGive = config["build-bot-agent-keys"] !== undefined || config["build-credentials"] === "in-task";
  if (canGive || splitCredentials(location).credentials === undefined) return [];
  return [
    "agents will not get the location's credentials until the server sets build-bot-agent-keys or build-credentials",
  ];
}

/** Reads the repository of a CI request, and queues its packages as a tenant. */
export function create(args: readonly string[], parts: BuiltinParts): BuiltinHandler {
  const { config } = parts.site;
  return async (directory, { signal, log, origin }) => {
    const { values: options } = parseArgs({ args: [...args], options: OPTIONS });
    const builds = await parts.builds();
    if (!builds) throw new Error("load needs a configuration with build-config");

    const request = await readLoadRequest(directory);
    const id = path.basename(directory);
    const { location, interactive, service, isAnnounced } = request;
    const task = isAnnounced ? await (await parts.forges())?.taskOf(id, service, { log, signal }) : undefined;
    if (isAnnounced && !task) throw new Refusal(422, "no service is waiting for this request to be loaded");
    const isAllowed = ciAllowList(config).refusal(location.url) === undefined;
    const repository =
      (await readMirrored(isAllowed ? await parts.mirrors() : [], location)) ??
      (await readRepository(location, directory, config, signal, task?.access));
    const { packages, others } = await selectPackages(repository, request, config["ci-max-packages"]);
    if (request.isSimulated) {
      const lines = planLines(await builds.preview(packages, others), { listsBuilds: true });
      return { status: 200, message: ["CI request is queued", ...lines].join("\n  info: "), remove: true };
    }

    signal.throwIfAborted();
    const planned = await builds.createTenant({
      id,
      repository: {
        url: location.text,
        type: location.type,
        name: location.canonicalName,
        fingerprint: repository.fingerprint,
      },
      packages,
      testPackages: others,
      interactive,
      service,
      isPrivate: options.private || task?.relay !== undefined,
      isUntrusted: task?.isUntrusted,
      relay: task?.relay,
    });
    log.info(`queued ${packages.length} packages of ${location.canonicalName}`);

    const base = withTrailingSlash(options["result-url"]) ?? (config.host ?? origin ?? "") + config.root;
    const lines = [...planLines(planned, { listsBuilds: false }), ...adviceOnCredentials(location.text, config)];
    const queued = [`CI request is queued: ${tenantUrl(base, id)}`, ...lines];
    const cancel = options["cancel-url"] ? `\nTo cancel CI request: ${options["cancel-url"]}=${id}&reason=` : "";
    return { status: 200, message: queued.join("\n  info: ") + cancel, remove: true };
  };
}
