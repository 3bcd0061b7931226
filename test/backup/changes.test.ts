import fs from "node:fs";
import path from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { writeBackup } from "../../src/backup/backup.js";
import { BackupWriter } from "../../src/backup/writer.js";
import { archiveOf, FILE, treeOf, publish as upload, VERSION_DIRECTORY } from "../repository/bindist/uploads.js";
import { fetchable, openHere, PUBLISH, packageOf, run } from "../repository/support.js";
import { createSite } from "../support/site.js";
import { restoredSite } from "./support.js";

/** Backs a site up, and runs `change` just before the first file that matches `pattern` is opened. */
async function backUpDuring(site, pattern, change, signal = new AbortController().signal) {
  const { addFile } = BackupWriter.prototype;
  let hasChanged = false;
  const spy = vi.spyOn(BackupWriter.prototype, "addFile").mockImplementation(async function (source, name) {
    if (!hasChanged && pattern.test(source)) {
      hasChanged = true;
      await change();
    }
    return addFile.call(this, source, name);
  });
  onTestFinished(() => spy.mockRestore());
  expect(await writeBackup(site.config, site.path("site.tar"), signal)).toEqual([]);
  expect(hasChanged).toBe(true);
  return site.path("site.tar");
}

test("packages are removed, published and published again while the archives are copied", async () => {
  const site = createSite(PUBLISH);
  const { publish } = openHere(site);
  for (const name of ["liba", "libb", "libc", "libd", "libe"]) await publish(`${name}/1.0.0`);

  const file = await backUpDuring(site, /libc-1/, async () => {
    for (const name of ["liba", "libb", "libd"]) await run(site, "repo", "remove", `${name}/1.0.0`);
    await publish(packageOf("libb/1.0.0", "summary: Another"));
    for (const label of ["libe/1.0.0+1", "libf/1.0.0"]) await publish(label);
  });

  const copy = await restoredSite(file);
  expect(fetchable(copy)).toEqual(["libb/1.0.0", "libc/1.0.0", "libe/1.0.0+1", "libf/1.0.0"]);
  const files = (each) => treeOf(each.path("repository/1")).filter((name) => !name.endsWith("/"));
  expect(files(copy)).toEqual(files(site));
});

test("an upload replaces binaries while they are copied", async () => {
  const site = createSite({ "bindist-root": "bindist" });
  await upload(site);

  const file = await backUpDuring(site, /tar\.xz$/, async () =>
    upload(site, { archive: await archiveOf({ files: { [FILE]: "newer" } }) }),
  );

  const copy = await restoredSite(file);
  expect(treeOf(copy.path("bindist"))).toEqual(treeOf(site.path("bindist")));
  const [link] = copy.list("bindist", VERSION_DIRECTORY);
  expect(copy.read("bindist", VERSION_DIRECTORY, link, FILE)).toBe("newer");
});

const REQUEST = { "submit-data/aaaaaaaaaaaa.fail.1/one": "1", "submit-data/aaaaaaaaaaaa.fail.1/two": "2" };

test("a request that is removed while it is copied is left out whole", async () => {
  const site = createSite(PUBLISH, REQUEST);
  const file = await backUpDuring(site, /two$/, () =>
    fs.renameSync(site.path("submit-data/aaaaaaaaaaaa.fail.1"), site.path("removed")),
  );
  expect((await restoredSite(file)).list("submit-data")).toEqual([]);
});

test("an unfinished backup does not have its name, and an interrupted one leaves nothing", async () => {
  const site = createSite(PUBLISH, REQUEST);
  const interruption = new AbortController();
  let meanwhile;
  const interrupt = () => {
    meanwhile = fs.readdirSync(site.directory).sort();
    interruption.abort(new Error("interrupted"));
  };

  await expect(backUpDuring(site, /two$/, interrupt, interruption.signal)).rejects.toThrow("interrupted");

  expect(meanwhile).toEqual([expect.stringMatching(/^\.brep-backup_/), "brep.conf", "submit-data"]);
  expect(fs.readdirSync(path.dirname(site.config)).sort()).toEqual(["brep.conf", "submit-data"]);
});
