import fs from "node:fs";
import os from "node:os";
import { afterAll } from "vitest";
import { Log } from "../../src/platform/log/log.js";
import { Environments } from "../../src/sandbox/environments/environments.js";

/** A store that all tests of a file share, so that a guest's files are made once. */
export function environmentsForFile() {
  const directory = fs.mkdtempSync(`${os.tmpdir()}/brep-test-`);
  afterAll(() => fs.rmSync(directory, { recursive: true, force: true }));
  return new Environments({ directory, log: new Log(() => undefined) });
}

/** Returns a function that resolves to the settings of a default guest. */
export function guestForFile() {
  const environments = environmentsForFile();
  return async () => {
    await using lease = await environments.acquire({ isolation: "vm" });
    return lease.guest;
  };
}
