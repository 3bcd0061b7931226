import fs from "node:fs";
import path from "node:path";
import { expect } from "vitest";
import { run } from "../repository/support.js";
import { brep } from "../support/brep.js";
import { scratchDirectory } from "../support/scratch.js";
import { createSite } from "../support/site.js";

/** Runs `brep backup`, which must succeed, and resolves to the file. */
export async function backUp(site) {
  const file = path.join(scratchDirectory(), "site.tar");
  await run(site, "backup", file);
  return file;
}

export const restore = (file, directory, url = undefined) =>
  brep(["restore", file, directory, ...(url ? ["--database-url", url] : [])]);

/** Runs `brep restore`, which must succeed, and resolves to the site as `createSite` gives it. */
export async function restoredSite(file, url = undefined) {
  const site = createSite();
  fs.rmSync(site.config);
  const { exitCode, stderr } = await restore(file, site.directory, url);
  expect(exitCode, stderr).toBe(0);
  return site;
}
