import { Router } from "express";
import { Gauge, type Registry } from "prom-client";
import { certificateProblem } from "../../build2/certificate.js";
import { ifValid } from "../../build2/error.js";
import { parseLocation, withoutCredentials } from "../../build2/location.js";
import { sectionIn } from "../../build2/pkg-location.js";
import type { Config } from "../../config/config.js";
import { mirrorDirectory } from "../../config/options/mirrors.js";
import { repositoryDirectory } from "../../config/options/repository.js";
import type { Problem } from "../../config/problem.js";
import { directoryProblem } from "../../fsops/usable.js";
import { messageOf } from "../../platform/errors/message.js";
import { Refusal } from "../../platform/errors/refusal.js";
import { exchangeOf } from "../../platform/http/exchange.js";
import { GzipCache } from "../../platform/http/gzip-cache.js";
import { sendJson } from "../../platform/http/reply.js";
import { describeMirror } from "../../repository/mirror/describe.js";
import { keepFresh } from "../../repository/mirror/keep-fresh.js";
import { mirrorPath, pathOfCopy } from "../../repository/mirror/links.js";
import type { Mirror } from "../../repository/mirror/mirror.js";
import { sendFromMirror } from "../../repository/mirror/serve.js";
import { readSettings } from "../../repository/settings.js";
import { Layout } from "../../repository/store/layout.js";
import type { Feature } from "../feature.js";
import type { ServerParts } from "../parts.js";
import { cachingOfPackages } from "./repository.js";

/** Finds the repository's links to a mirrored origin that stay as they are, because no line names their section. */
async function unmirroredLinks(config: Config): Promise<Set<string>> {
  const [directory, found] = [repositoryDirectory(config), new Set<string>()];
  for (const section of directory === undefined ? [] : ["", ...config["repository-section"].values()]) {
    // A settings file that cannot be read is reported by the repository's own check.
    const settings = await readSettings(new Layout(directory ?? ""), section).catch(() => undefined);
    for (const link of settings?.manifest.links ?? []) {
      const location = ifValid(() => parseLocation(link.location, link.type));
      if (!location || pathOfCopy(config.mirror, location) !== undefined) continue;
      const mirror = config.mirror.find(({ root }) => sectionIn(root, location) !== undefined);
      if (mirror) found.add(`${mirror.name}=${withoutCredentials(location).text}`);
    }
  }
  return found;
}

export async function check(config: Config): Promise<Problem[]> {
  const problem = directoryProblem(mirrorDirectory(config) ?? "");
  const advice = [...(await unmirroredLinks(config))].map((line) =>
    config.problem("mirror", `the repository's settings still send clients to the origin; add 'mirror ${line}'`, {
      severity: "warning",
    }),
  );
  return [...(problem ? [config.problem("mirror-dir", problem)] : []), ...advice];
}

function registerMetrics(registry: Registry, mirrors: readonly Mirror[]): void {
  function add(name: string, help: string, read: (mirror: Mirror) => Promise<number>): void {
    new Gauge({
      name,
      help,
      labelNames: ["mirror"],
      registers: [registry],
      async collect() {
        for (const mirror of mirrors) this.set({ mirror: mirror.name }, await read(mirror));
      },
    });
  }
  add("brep_mirror_age_seconds", "The time since the origin last confirmed the index.", async (mirror) => {
    const { checked } = await mirror.status();
    return checked === undefined ? Infinity : Math.max(0, Math.round((Date.now() - checked) / 1000));
  });
  add("brep_mirror_failing", "Whether the latest refresh failed.", async (mirror) =>
    Number((await mirror.status()).problem !== undefined),
  );
}

/** Reads a mirror before a client asks, and logs what would keep bpkg from using it. */
async function warmUp({ config, site }: ServerParts, mirror: Mirror): Promise<void> {
  const warn = (text: string): void => site.log.warning(`mirror ${mirror.name}: ${text}`);
  try {
    const { certificate } = await mirror.reader.view();
    const urls = config.host === undefined ? [] : [config.host + config.root + mirrorPath(mirror.name)];
    const problem = certificate && certificateProblem(certificate, urls);
    if (problem) warn(`bpkg will refuse it: ${problem}; see 'brep repo key --replace'`);
    if (certificate === undefined && mirror.setting.trust.length > 0)
      warn("its origin is signed, but it is served unsigned until you run 'brep repo key'");
  } catch (error) {
    warn(messageOf(error));
  }
}

export async function start(parts: ServerParts): Promise<Feature> {
  const { config, site } = parts;
  const mirrors = await parts.mirrors();
  registerMetrics(parts.metrics, mirrors);
  const seconds = config["mirror-refresh"];
  for (const mirror of mirrors) {
    void warmUp(parts, mirror);
    if (seconds > 0) void keepFresh(mirrors, mirror, seconds, site.log);
  }

  const compressed = new GzipCache();
  const router = Router({ caseSensitive: true });
  router.get("/-/mirror", async (_, response, next) => {
    const exchange = exchangeOf(response);
    if (exchange.tenant !== "") return next();
    exchange.refusalFormat = "json";
    response.setHeader("Cache-Control", "no-store");
    const described = await Promise.all(
      // A mirror that cannot be read is left out, so that agents still use the others.
      mirrors.map((mirror) =>
        describeMirror(mirror, exchange.base).catch((error) => {
          exchange.log.error(`mirror ${mirror.name}: ${messageOf(error)}`);
          return [];
        }),
      ),
    );
    sendJson(exchange, 200, { mirrors: described.flat() });
  });
  router.get("/-/mirror/:name/1{/*file}", async ({ params }, response) => {
    const exchange = exchangeOf(response);
    const mirror = mirrors.find(({ name }) => name === params.name);
    if (!mirror || exchange.tenant !== "") throw new Refusal(404, "not found");
    const file = [params.file ?? []].flat().join("/");
    response.setHeader("Cache-Control", cachingOfPackages(config));
    if (await sendFromMirror(exchange, mirror, file, compressed)) return;

    // People open a repository's location in a browser to see what it is, so send them to the about page.
    const isSection = file === "" || (await mirror.reader.view()).sections.has(file.replace(/\/$/, ""));
    if (!isSection) throw new Refusal(404, "not found");
    response.redirect(`${exchange.base}?about`);
  });
  return { router, interrupt: () => Promise.all(mirrors.map((mirror) => mirror.close())) };
}
