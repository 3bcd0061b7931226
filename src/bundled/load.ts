import path from "node:path";
import { parseArgs } from "node:util";
import { openBuilds } from "../builds/open.js";
import { tenantUrl } from "../builds/urls.js";
import type { Config } from "../config/config.js";
import { messageOf } from "../errors/inspect.js";
import type { HandlerResult } from "../intake/handler.js";
import { planLines } from "./load-plan.js";
import type { BundledContext } from "./registry.js";

const USAGE = "load [--result-url URL] [--cancel-url URL] [--private]";
const OPTIONS = {
  "result-url": { type: "string" },
  "cancel-url": { type: "string" },
  private: { type: "boolean" },
} as const;

export function check(args: readonly string[], config: Config): string[] {
  const problems = config["build-config"] === undefined ? ["load needs a configuration with build-config"] : [];
  try {
    parseArgs({ args: [...args], options: OPTIONS });
    return problems;
  } catch (error) {
    return [...problems, `${USAGE}: ${messageOf(error)}`];
  }
}

/** Reads the repository of a CI request, and queues its packages as a tenant. */
export async function handle(
  directory: string,
  args: readonly string[],
  context: BundledContext,
): Promise<HandlerResult> {
  const { site, signal, log } = context;
  const { values: options } = parseArgs({ args: [...args], options: OPTIONS });
  const builds = await site.shared(openBuilds);
  if (!builds) throw new Error("load needs a configuration with build-config");

  // Not at the top, since the server's start loads this module for `check`.
  const { readLoadRequest, selectPackages } = await import("./load-request.js");
  const { readRepository } = await import("./load-fetch.js");
  const request = await readLoadRequest(directory);
  const repository = await readRepository(request.location, directory, context);
  const { packages, others } = selectPackages(repository, request, site.config["ci-max-packages"]);
  if (request.isSimulated) {
    const lines = planLines(builds.preview(packages, others), { listsBuilds: true });
    return { status: 200, message: ["CI request is queued", ...lines].join("\n  info: "), remove: true };
  }

  signal.throwIfAborted();
  const id = path.basename(directory);
  const { location, interactive } = request;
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
    isPrivate: options.private,
  });
  log.info(`queued ${packages.length} packages of ${location.canonicalName}`);

  const base =
    options["result-url"]?.replace(/\/?$/, "/") ?? (site.config.host ?? context.origin ?? "") + site.config.root;
  const queued = [`CI request is queued: ${tenantUrl(base, id)}`, ...planLines(planned, { listsBuilds: false })];
  const cancel = options["cancel-url"] ? `\nTo cancel CI request: ${options["cancel-url"]}=${id}&reason=` : "";
  return { status: 200, message: queued.join("\n  info: ") + cancel, remove: true };
}
