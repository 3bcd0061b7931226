import { privateEncrypt, X509Certificate } from "node:crypto";
import fs from "node:fs";
import { expect } from "vitest";
import { parseLocation } from "../../../src/build2/location.js";
import { loadConfig } from "../../../src/config/config.js";
import { serializeManifest, serializeManifestList } from "../../../src/manifest/serialize.js";
import { Log } from "../../../src/platform/log/log.js";
import { AllowList } from "../../../src/platform/net/allow-list.js";
import { generateCertificate } from "../../../src/repository/admin/key.js";
import { Keys } from "../../../src/repository/keys.js";
import { openMirrors } from "../../../src/repository/mirror/open.js";
import { openRepository } from "../../../src/repository/open.js";
import { Site } from "../../../src/site/site.js";
import { RepositoryFetcher } from "../../../src/sources/repository-fetcher.js";
import { serve } from "../../platform/net/serve.js";
import { scratchDirectory } from "../../support/scratch.js";
import { startSite } from "../../support/site.js";
import { IDENTITY, PUBLISH, run, sha256 } from "../support.js";

export const MIRROR = "-/mirror/up/1";

export async function identityFor(name) {
  const keys = new Keys(scratchDirectory());
  const certificate = await generateCertificate(keys, { name, organization: "Up", email: "up@example.org", days: 9 });
  const { fingerprint256: fingerprint } = new X509Certificate(certificate);
  return { certificate, fingerprint, key: await keys.find(certificate) };
}

/**
 * A repository on a plain web server, whose files a test can change. `before` may answer a request itself, and then
 * returns true.
 */
export async function startOrigin({ isSigned = false } = {}) {
  const files = new Map();
  const server = await serve(async (request, response) => {
    if (await origin.before(request, response)) return;
    const content = files.get(decodeURIComponent(request.url));
    response.writeHead(content === undefined ? 404 : 200).end(content);
  });
  const origin = {
    ...server,
    files,
    identity: isSigned ? await identityFor(server.host) : undefined,
    before: (_request, _response) => false,
    goDown() {
      origin.before = (request) => request.socket.destroy();
    },
    requestsFor: (ending) => server.requests.filter(({ url }) => url.endsWith(ending)).length,
    /** The value of a `mirror` line. */
    line: (section = "stable") => `up=${server.url}/1/${section} ${origin.identity?.fingerprint ?? ""}`,
    /** Replaces a section. A package is `NAME/VERSION`, or that with further values. Its archive holds its label. */
    offer(packages, { section = "stable", links = [] } = {}) {
      const { certificate, key } = origin.identity ?? {};
      const entries = packages.map((each) => {
        const [label, { content = label, ...values } = {}] = [each].flat();
        const [name, version] = label.split("/");
        const location = `${name}-${version}.tar.gz`;
        files.set(`/1/${section}/${location}`, content);
        const all = { name, version, summary: "A", license: "MIT", ...values, location, sha256sum: sha256(content) };
        return Object.entries(all).flatMap(([name, value]) => [value].flat().map((text) => [name, text]));
      });
      const base = { summary: "The origin", ...(certificate && { certificate }) };
      const repositories = serializeManifestList([base, ...links].map(Object.entries));
      const index = serializeManifestList([[["sha256sum", sha256(repositories)]], ...entries]);
      files.set(`/1/${section}/repositories.manifest`, repositories).set(`/1/${section}/packages.manifest`, index);
      if (!key) return;
      const signature = privateEncrypt(key, Buffer.from(sha256(index))).toString("base64");
      const values = Object.entries({ sha256sum: sha256(index), signature });
      files.set(`/1/${section}/signature.manifest`, serializeManifest(values));
    },
  };
  return origin;
}

export const statusOf = async (site) => (await (await site.fetch("-/mirror")).json()).mirrors[0];

/** A site that mirrors `stable` as `up`, once its first refresh has ended. */
export async function startMirror(origin, options = {}, files = {}) {
  const site = await startSite({ ...PUBLISH, mirror: origin.line(), ...options }, files);
  await expect.poll(() => fs.existsSync(site.path("state/mirrors/up/status.json"))).toBe(true);
  return site;
}

/** Signs a running site, and resolves to its fingerprint. */
export async function sign(site) {
  fs.appendFileSync(site.config, `host ${new URL(site.url).origin}\n`);
  return (await run(site, "repo", "key", ...IDENTITY)).trim();
}

/** Reads a repository with all of bpkg's checks. `target` is relative to the site's root. */
export async function read(site, target = `${MIRROR}/stable`) {
  const allowList = new AllowList([new URL(site.url).origin]);
  await using fetcher = new RepositoryFetcher({ allowList, maxBytes: 1e8, timeoutSeconds: 60 });
  const { packages, links, fingerprint } = await fetcher.open(parseLocation(site.url + target));
  return {
    labels: packages.map(({ manifest }) => `${manifest.name}/${manifest.version.text}`),
    links: links.map(({ role, location, trust }) => ({ role, location: location.text, trust })),
    fingerprint,
  };
}

/** Resolves to the status and the text of the reply for an archive. */
export async function download(site, label, section = "stable") {
  const reply = await site.fetch(`${MIRROR}/${section}/${label.replace("/", "-")}.tar.gz`);
  return [reply.status, (await reply.text()).trim()];
}

/** Refreshes the mirror from the test's process, which is quicker than the command. */
export async function refresh({ config }) {
  await using site = new Site(loadConfig(config), new Log(() => undefined));
  const [mirror] = await openMirrors(site, openRepository(site));
  await mirror.refresh();
}
