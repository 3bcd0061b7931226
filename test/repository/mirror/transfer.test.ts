import fs from "node:fs";
import { execa } from "execa";
import { expect, test } from "vitest";
import { needs } from "../../support/needs.js";
import { createSite, startSite } from "../../support/site.js";
import { fails, PUBLISH, packageOf, run, sha256, submit } from "../support.js";
import { download, read, startMirror, startOrigin } from "./support.js";

const mirror = (site, ...args) => run(site, "repo", "mirror", ...args);
const fetchedIn = (output) => [...output.matchAll(/^fetched (.*)/gm)].map(([, label]) => label).sort();

test("fetches every version that bpkg may choose, and mends a damaged archive", async () => {
  const origin = await startOrigin();
  origin.offer([
    [
      "liba/1.0.0",
      { depends: ["* build2 >= 0.17.0", "libb ^1.0.0 | libc", "libd", "libgone"], constrains: "libd < 2" },
    ],
    "libb/1.0.0",
    ["libb/1.1.0", { depends: "libsystem >= 5" }],
    "libb/2.0.0",
    "libc/1.0.0",
    "libd/1.0.0",
    "libd/2.0.0",
    "libsystem/0",
    "libunused/1.0.0",
  ]);
  const site = await startMirror(origin);
  await submit(site, packageOf("private/1.0.0", "depends: liba"));

  const { stdout, stderr, exitCode } = await site.brep("repo", "mirror", "fetch", "private");

  expect([exitCode, stderr]).toEqual([0, "warning: liba/1.0.0 needs libgone, which no mirror has\n"]);
  expect(fetchedIn(stdout).join(" ")).toBe("liba/1.0.0 libb/1.1.0 libc/1.0.0 libd/1.0.0 libd/2.0.0 libsystem/0");
  fs.writeFileSync(site.path("state/mirrors/up/archives", sha256("libc/1.0.0")), "damaged");
  expect(fetchedIn(await mirror(site, "fetch", "libc", "libb/1.0.0"))).toEqual(["libb/1.0.0", "libc/1.0.0"]);
  expect(await fails(site, "repo", "mirror", "fetch", "libb/9")).toContain("has libb/9");
  expect(await fails(site, "repo", "mirror", "fetch")).toBe("name some packages, or give --all\n");

  origin.files.delete("/1/stable/libb-2.0.0.tar.gz");
  expect(await fails(site, "repo", "mirror", "fetch", "--all")).toMatch(
    /libb\/2.0.0: .* 404\n1 of 9 archives are missing/,
  );
  expect(await download(site, "libunused/1.0.0")).toEqual([200, "libunused/1.0.0"]);
});

test("a closed site lists what it has imported, and never contacts the origin", async () => {
  const origin = await startOrigin({ isSigned: true });
  origin.offer([["liba/1.0.0", { depends: "libb ^1.0.0" }], "libb/1.0.0", "libb/2.0.0", "libc/1.0.0"]);
  const outside = createSite({ mirror: origin.line() });
  await mirror(outside, "export", outside.path("first.tar"), "liba");
  origin.offer([["liba/1.0.0", { depends: "libb ^1.0.0" }], "libb/1.0.0+1", "libb/2.0.0", "libc/1.0.0"]);
  await mirror(outside, "export", outside.path("second.tar"), "libc");
  await mirror(outside, "export", outside.path("all.tar"));
  const requests = origin.requests.length;
  const closed = await startSite({ ...PUBLISH, mirror: origin.line(), "mirror-refresh": 0 });

  expect(await mirror(closed, "import", outside.path("first.tar"))).toBe("up: imported the index and 2 archives\n");
  expect((await read(closed)).labels).toEqual(["liba/1.0.0", "libb/1.0.0"]);
  expect(await download(closed, "libb/2.0.0")).toEqual([404, "mirror up does not have libb/2.0.0; import it"]);

  // The revision that the new index names is not in this file, so the one that it replaces must stay.
  await mirror(closed, "import", outside.path("second.tar"));
  expect((await read(closed)).labels).toEqual(["liba/1.0.0", "libb/1.0.0", "libc/1.0.0"]);
  await mirror(closed, "import", outside.path("all.tar"));
  const { stderr } = await closed.brep("repo", "mirror", "import", outside.path("first.tar"));
  expect(stderr).toBe("warning: mirror up keeps its index, which is newer than the export's\n");
  expect((await read(closed)).labels).toEqual(["liba/1.0.0", "libb/1.0.0+1", "libc/1.0.0"]);
  expect(await download(closed, "libb/1.0.0+1")).toEqual([200, "libb/1.0.0+1"]);
  expect(origin.requests).toHaveLength(requests);
});

test("an older export adds the versions that the newer index lacks, and replaces none that is kept", async () => {
  const origin = await startOrigin();
  origin.offer(["libchanged/1.0.0", "libdropped/1.0.0"]);
  const [early, late] = [createSite({ mirror: origin.line() }), createSite({ mirror: origin.line() })];
  await mirror(early, "export", early.path("old.tar"), "libchanged", "libdropped");
  origin.offer([["libchanged/1.0.0", { content: "other" }]]);
  await mirror(late, "export", late.path("new.tar"), "libchanged");
  const closed = await startSite({ mirror: origin.line(), "mirror-refresh": 0 });

  await mirror(closed, "import", late.path("new.tar"));
  await mirror(closed, "import", early.path("old.tar"));

  expect((await read(closed)).labels).toEqual(["libchanged/1.0.0", "libdropped/1.0.0"]);
  expect(await download(closed, "libdropped/1.0.0")).toEqual([200, "libdropped/1.0.0"]);
  expect(await download(closed, "libchanged/1.0.0")).toEqual([200, "other"]);
});

test("an export that is damaged or not the origin's changes nothing", async (context) => {
  needs(context, "tar");
  const origin = await startOrigin({ isSigned: true });
  origin.offer(["libz/1.0.0"]);
  const outside = createSite({ mirror: origin.line() });
  const good = outside.path("good.tar");
  await mirror(outside, "export", good, "libz");
  const index = sha256(origin.files.get("/1/stable/packages.manifest"));
  async function changed(script) {
    const directory = fs.mkdtempSync(outside.path("changed-"));
    await execa("sh", ["-ec", `tar -xf "$0"; ${script}; tar -cf "$PWD.tar" .`, good], { cwd: directory });
    return `${directory}.tar`;
  }
  fs.writeFileSync(outside.path("cut.tar"), fs.readFileSync(good).subarray(0, 2000));
  const closed = createSite({ mirror: origin.line(), "mirror-refresh": 0 });
  const refusal = async (file, site = closed) => fails(site, "repo", "mirror", "import", await file);

  expect(await refusal(outside.path("cut.tar"))).toContain("archive is truncated");
  expect(await refusal(outside.path("absent.tar"))).toContain("absent.tar");
  expect(await refusal(changed("rm mirrors.json"))).toContain("was not written by 'brep repo mirror export'");
  expect(await refusal(changed(`sed -i 's/"format":1/"format":2/' mirrors.json`))).toContain("needs a newer brep");
  expect(await refusal(changed(`echo x >> files/${sha256("libz/1.0.0")}`))).toContain("the archive of libz/1.0.0");
  expect(await refusal(changed(`sed -i s/MIT/GPL/ files/${index}`))).toContain("signature.manifest was not made for");
  expect(closed.list("state/mirrors/up")).toEqual([]);
  expect(closed.list("state/mirrors/up/.work")).toEqual([]);

  const otherPin = `up=${origin.url}/1/stable ${Array(32).fill("AB").join(":")}`;
  expect(await refusal(good, createSite({ mirror: otherPin }))).toContain("which is not trusted");
  expect(await refusal(good, createSite({ mirror: origin.line("beta") }))).toContain("the export lacks this section");
  expect(await refusal(good, createSite({ mirror: "up=https://example.org/1" }))).toContain("no mirror option names");
});

test("refuses to export to a place that cannot take a file, before it downloads anything", async () => {
  const origin = await startOrigin();
  const site = createSite({ mirror: origin.line() });
  const refusal = (name) => fails(site, "repo", "mirror", "export", site.path(name), "libz");
  fs.mkdirSync(site.path("taken"));

  expect(await refusal("absent/a.tar")).toContain(`a.tar: ${site.path("absent")} does not exist`);
  expect(await refusal("taken")).toContain("taken: it is not a regular file");
  expect(origin.requests).toEqual([]);
});
