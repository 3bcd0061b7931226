import fs from "node:fs";
import { expect, test } from "vitest";
import { brep } from "../support/brep.js";
import { scratchDirectory } from "../support/scratch.js";

test.for([
  ["postgres://brep:secret@db/brep", true],
  ["postgres://db/brep?user=brep&password=secret", true],
  ["postgres://brep@db:5432/brep", false],
])("brep init with the database %s closes the configuration to others: %s", async ([url, isClosed]) => {
  const directory = scratchDirectory();
  const { stdout } = await brep(["init", directory, "--database-url", url]);
  const modeOf = (name) => fs.statSync(`${directory}/${name}`).mode & 0o777;
  expect(modeOf("brep.conf")).toBe(isClosed ? 0o600 : modeOf("buildtab"));
  expect(stdout.includes("holds a password")).toBe(isClosed);
});
