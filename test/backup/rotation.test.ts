import fs from "node:fs";
import { expect, test } from "vitest";
import { createSite } from "../support/site.js";

const [OLD, NEWER, FUTURE] = ["2001", "2002", "2999"].map((year) => `brep-${year}0101T000000.000Z.tar`);
const withBackups = (options, ...names) =>
  createSite(options, Object.fromEntries(names.map((name) => [`backups/${name}`, ""])));
const backUp = (site, keep) => site.brep("backup", site.path("backups"), "--keep", keep);
const fresh = (suffix) => expect.stringMatching(new RegExp(`^brep-\\d{8}T[\\d.]+Z${suffix}$`));

test("the new backup and the newest others stay, and so does every other file", async () => {
  const site = withBackups({}, OLD, NEWER, FUTURE, "brep-by-hand.tar");

  expect((await backUp(site, "2")).exitCode).toBe(0);
  expect(site.list("backups")).toEqual([fresh(".tar"), FUTURE, "brep-by-hand.tar"]);
  await backUp(site, "1");
  expect(site.list("backups")).toEqual([fresh(".tar"), "brep-by-hand.tar"]);
  expect(site.read("backups", site.list("backups")[0])).toContain("backup.json");
});

test("backups of a damaged site never push out the last sound one, and a failed one removes nothing", async () => {
  const site = withBackups({ "build-config": "lost-buildtab" }, OLD, NEWER);

  expect([(await backUp(site, "1")).exitCode, (await backUp(site, "1")).exitCode]).toEqual([2, 2]);
  const kept = site.list("backups");
  expect(kept).toEqual([NEWER, fresh(".flawed.tar")]);
  fs.appendFileSync(site.config, "no-such-option 1\n");
  expect((await backUp(site, "1")).exitCode).toBe(1);
  expect(site.list("backups")).toEqual(kept);
});
