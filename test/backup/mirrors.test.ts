import { expect, test } from "vitest";
import { download, read, startMirror, startOrigin } from "../repository/mirror/support.js";
import { backUp, restoredSite } from "./support.js";

test("a restored site serves its mirror's index and kept archives without the origin", async () => {
  const origin = await startOrigin({ isSigned: true });
  origin.offer(["liba/1.0.0", "libb/1.0.0"]);
  const site = await startMirror(origin);
  expect(await download(site, "liba/1.0.0")).toEqual([200, "liba/1.0.0"]);
  origin.goDown();

  const copy = await restoredSite(await backUp(site));
  await copy.start();

  expect(await read(copy)).toEqual(await read(site));
  expect(await download(copy, "liba/1.0.0")).toEqual([200, "liba/1.0.0"]);
});
