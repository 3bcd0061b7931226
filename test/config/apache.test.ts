import { expect, test } from "vitest";
import { leftInApache } from "../../src/config/apache.js";
import { loadConfig } from "../../src/config/config.js";
import { scratchDirectory } from "../support/scratch.js";
import { createSite } from "../support/site.js";

test.for([
  ["menu Packages=", 1],
  ["state-dir state\nbuild-db-name builds", 1],
  ["menu Packages=\nroot /", 0],
  ["build-db-name builds\nhost https://example.org", 0],
  ["state-dir state", 0],
])("%j gets %i warnings of options left in Apache's file", ([text, count]) => {
  const directory = scratchDirectory({ "brep.conf": text });
  expect(leftInApache(loadConfig(`${directory}/brep.conf`))).toHaveLength(count);
});

test("upstream's file with GitHub at the root is checked, and then served with its packages", async () => {
  const site = createSite({ "root-global-view": "ci-github", "ci-github-app-id-name": "1=builder" });
  expect((await site.brep("check")).stderr).toMatch(/warning: root: unset.*brep-root, brep-host and brep-email/);
  await site.start();
  expect(await (await site.fetch("")).text()).toContain("<title>Packages</title>");
});
