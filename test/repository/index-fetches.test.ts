import { once } from "node:events";
import fs from "node:fs";
import http from "node:http";
import { execa } from "execa";
import { expect, onTestFinished, test, vi } from "vitest";
import { needs } from "../support/needs.js";
import { scratchDirectory } from "../support/scratch.js";
import { createSite } from "../support/site.js";
import { IDENTITY, PUBLISH, run, sha256, submit } from "./support.js";

const BPKG = { "user-agent": "bpkg/0.18.0 (GNU/Linux; +https://build2.org) curl" };
/** A fetch may fail if the machine takes longer to publish than the server waits. */
const ON_A_BUSY_MACHINE = { retry: 2 };

async function startRepository(isSigned, host = "https://example.org") {
  const site = createSite({ ...PUBLISH, host });
  if (isSigned) await run(site, "repo", "key", ...IDENTITY);
  const { url } = await site.start();
  await submit(site, "first/1.0.0");
  const generation = () => fs.readlinkSync(site.path("repository/index/current"));
  return {
    site,
    url,
    get: async (name) => (await fetch(`${url}1/${name}.manifest`, { headers: BPKG })).text(),
    /** Resolves as soon as the new index is current, with the reply still to come. */
    async beginPublishing(label) {
      const before = generation();
      const reply = submit(site, label);
      await vi.waitUntil(() => generation() !== before, { timeout: 60_000, interval: 5 });
      return { reply };
    },
  };
}

test("a fetch ends with the index it began with, and a later one gets the new", ON_A_BUSY_MACHINE, async () => {
  const { get, beginPublishing } = await startRepository(true);
  await get("repositories");
  const packages = await get("packages");
  const { reply } = await beginPublishing("second/1.0.0");

  expect(await get("signature")).toContain(sha256(packages));

  expect((await reply).status).toBe(200);
  expect(await get("signature")).toContain(sha256(await get("packages")));
  expect(await get("packages")).toContain("name: second");
});

test("after the publisher's reply, a fetch that was left unfinished makes no request stale", async () => {
  const { site, get } = await startRepository(true);
  await get("repositories");
  const old = await get("packages");

  expect((await submit(site, "second/1.0.0")).status).toBe(200);

  expect(await get("signature")).not.toContain(sha256(old));
  expect(await get("packages")).toContain("name: second");
});

test(
  "a fetch that has read only the signature gets its packages file even after the reply",
  ON_A_BUSY_MACHINE,
  async () => {
    const { site, get } = await startRepository(true);
    const signature = await get("signature");

    expect((await submit(site, "second/1.0.0")).status).toBe(200);

    expect(signature).toContain(sha256(await get("packages")));
    expect(await get("signature")).toContain(sha256(await get("packages")));
    expect(await get("packages")).toContain("name: second");
  },
);

test.for([
  { isSigned: true, isCached: false, before: "signature" },
  { isSigned: true, isCached: true, before: "packages" },
  { isSigned: false, isCached: true, before: "packages" },
])(
  "bpkg survives a publish before it asks for $before (signed: $isSigned, cached: $isCached)",
  ON_A_BUSY_MACHINE,
  async ({ isSigned, isCached, before }, context) => {
    needs(context, "bpkg", "curl", "openssl");
    let interrupted;
    let publishing;
    const proxy = http.createServer(async (request, response) => {
      if (request.url === interrupted) publishing ??= await beginPublishing("third/1.0.0");
      const reply = await fetch(new URL(request.url, url), {
        headers: { "user-agent": request.headers["user-agent"] },
      });
      response.writeHead(reply.status).end(Buffer.from(await reply.arrayBuffer()));
    });
    await once(proxy.listen(0, "127.0.0.1"), "listening");
    onTestFinished(() => proxy.close());
    const origin = `http://127.0.0.1:${proxy.address().port}`;
    const { site, url, beginPublishing } = await startRepository(isSigned, origin);
    const home = scratchDirectory();
    const user = { cwd: home, env: { HOME: home, PATH: process.env.PATH }, extendEnv: false, input: "y\n" };
    const bpkg = (...args) => execa("bpkg", [...args, "-d", "user"], user);
    await bpkg("create");
    await bpkg("add", `${origin}/1`);
    if (isCached) await bpkg("fetch");
    await submit(site, "second/1.0.0");
    interrupted = `/1/${before}.manifest`;

    expect((await bpkg("fetch")).stderr).toContain("2 package(s)");

    expect((await publishing.reply).status).toBe(200);
    expect((await bpkg("fetch")).stderr).toContain("3 package(s)");
  },
);
