import { once } from "node:events";
import fs from "node:fs";
import { gzipSync } from "node:zlib";
import tar from "tar-stream";
import { expect, test } from "vitest";
import { BUILTINS } from "../../src/builtin/registry.js";
import { asHandler } from "../../src/builtin/run.js";
import { acquireLock } from "../../src/fsops/lock.js";
import { lockRoot } from "../../src/repository/bindist/store.js";
import { uploadDirectory } from "../repository/bindist/uploads.js";
import { fetchable, openHere, PUBLISH, sha256, submissionDirectory } from "../repository/support.js";
import { createSite } from "../support/site.js";

function open(options = {}) {
  const site = createSite({ ...PUBLISH, "bindist-root": "root", ...options });
  const here = openHere(site);
  const handle = async (name, directory, { args = [], timeout = 0, signal = new AbortController().signal }) =>
    asHandler((await BUILTINS.get(name).load()).create(args, here), timeout)(directory, { log: here.site.log, signal });
  return { site, here, handle };
}

/** An archive of 8 MB that takes seconds to read, since its one file is of 8 GiB. */
async function slowArchive() {
  const pack = tar.pack();
  pack.entry({ name: "slow-1.0.0/zeros", size: 2 ** 33 - 1 }).write("");
  const [header] = await once(pack, "data");
  const bytes = Buffer.concat([gzipSync(header), ...Array(512).fill(gzipSync(Buffer.alloc(2 ** 24)))]);
  return { file: "slow-1.0.0.tar.gz", bytes, sha256sum: sha256(bytes) };
}

test.for([["check"], ["publish"], ["git", "target.git"]])(
  "builtin:%s stops reading an archive when told",
  async ([name, ...args]) => {
    const { here } = open({ "package-max-unpacked-size": 2 ** 34 });
    const handler = (await BUILTINS.get(name).load()).create(args, here);
    const run = { log: here.site.log, signal: AbortSignal.timeout(50) };

    // Read to its end, the archive would be refused as truncated.
    await expect(handler(await submissionDirectory(slowArchive()), run)).rejects.toMatchObject({ name: "AbortError" });
  },
);

test("a publish that waits for the repository's lock ends at its timeout or a shutdown, and stays unpublished", async () => {
  const { site, here, handle } = open();
  await here.publish("tide/1.0.0");
  await here.repository.idle();
  const lock = await acquireLock(here.repository.layout.lockTarget, 10);
  const directory = await submissionDirectory("moon/1.0.0");

  await expect(handle("publish", directory, { timeout: 1 })).rejects.toThrow("did not finish in 1 seconds");
  await expect(handle("publish", directory, { signal: AbortSignal.timeout(500) })).rejects.toThrow("is stopping");
  await here.repository.idle();

  await lock.release();
  await here.publish("sun/1.0.0");
  expect(fetchable(site)).toEqual(["sun/1.0.0", "tide/1.0.0"]);
});

test("an upload of binaries that waits for the root's lock ends at its timeout", async () => {
  const { site, handle } = open();
  fs.mkdirSync(site.path("root"));
  await using _lock = await lockRoot(site.path("root"));

  await expect(handle("bindist", await uploadDirectory(site), { timeout: 1 })).rejects.toThrow("did not finish");
  expect(site.list("root")).toEqual([]);
});
