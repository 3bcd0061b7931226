import { createHash } from "node:crypto";
import { expect, test } from "vitest";
import { parseManifest } from "../../../src/manifest/parse.js";
import { startSite, UPLOAD } from "../../support/site.js";
import { archiveOf, FILE, VERSION_DIRECTORY } from "./uploads.js";

const BUILD = {
  name: "libgear",
  version: "1.2.0",
  project: "gears",
  target: "x86_64-linux-gnu",
  "target-config": "linux-gcc",
  "package-config": "bindist-archive",
  "toolchain-name": "default",
  "toolchain-version": "0.17.0",
  "repository-name": "pkg:example.org/stable",
  "machine-name": "linux_debian_12-gcc_12.2",
  "machine-summary": "Debian 12",
};

test("an upload can be downloaded at once, a simulated or refused one never, and no request is left", async () => {
  const site = await startSite({ ...UPLOAD, "upload-handler": "bindist=builtin:bindist", "bindist-root": "root" });
  const options = Object.entries(BUILD).flatMap(([name, value]) => [`--${name}`, value]);
  const { session } = Object.fromEntries(parseManifest((await site.brep("session", "open", ...options)).stdout));
  const content = await archiveOf();
  const sha256sum = createHash("sha256").update(content).digest("hex");
  const form = { session, instance: "archive", archive: new File([content], "upload.tar"), sha256sum };
  const upload = (values) => site.post("?upload=bindist", { ...form, ...values });
  const download = () => site.fetch(`-/bindist/${VERSION_DIRECTORY}/x86_64/${FILE}`);

  expect(await upload({ simulate: "success" })).toMatchObject({ status: 200 });
  expect(await upload({ instance: "debian" })).toMatchObject({
    status: 400,
    message: "debian/bindist-result.manifest not found",
  });
  expect((await download()).status).toBe(404);

  expect(await upload({})).toMatchObject({ status: 200, message: "binary distribution packages are published" });
  expect(await (await download()).text()).toBe("binary");
  expect(site.list("upload-data")).toEqual([]);
});
