import fs from "node:fs";
import { expect, test } from "vitest";
import { json, PUBLISHING, publish } from "../pages/packages.js";
import { cacheOf, found } from "../repository/loadtab/support.js";
import { startSite } from "../support/site.js";
import { backUp, restoredSite } from "./support.js";

const LOADTAB = `# It's ours.
https://pkg.example.org/1/stable "our stable" 'cache:the "stable" one' buildable:no
https://pkg.example.org/1 own cache:repository/1
`;

test("a restored site has the reviews, and finds the caches of its loadtab", async () => {
  const site = await startSite(
    { ...PUBLISHING, loadtab: "loadtab", "reviews-dir": "owners" },
    {
      loadtab: LOADTAB,
      ...cacheOf('the "stable" one', ["libfern/1.0.0"]),
      "owners/libfern/libfern/1.0.0/reviews.manifest": ": 1\nreviewed-by: Ada\nresult-code: pass\n",
      "owners/.git/HEAD": "",
    },
  );
  await publish(site, "garden", "1.0.0");

  const copy = await restoredSite(await backUp(site));
  fs.rmSync(site.path("owners"), { recursive: true });
  await copy.start();

  expect(await found(copy)).toEqual(["garden/1.0.0 own", "libfern/1.0.0 our stable"]);
  expect((await json(copy, "-/api/packages/libfern/1.0.0")).reviews.pass).toBe(1);
  expect(copy.list("files/owners")).toEqual(["libfern"]);
});
