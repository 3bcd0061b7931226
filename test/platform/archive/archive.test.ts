import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import fs from "node:fs";
import { buffer } from "node:stream/consumers";
import { gzipSync } from "node:zlib";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { extractTar } from "../../../src/platform/archive/extract-tar.js";
import { extractZip } from "../../../src/platform/archive/extract-zip.js";
import { packTar } from "../../../src/platform/archive/pack-tar.js";
import { readTar } from "../../../src/platform/archive/read-tar.js";
import { needs } from "../../support/needs.js";
import { scratchDirectory } from "../../support/scratch.js";
import { FORMATS, LIMITS, tarOf, unpacking, zipOf } from "./fixtures.js";

const read = (file) => fs.readFileSync(file, "utf8");

function expectNothingOutside(directory) {
  expect(fs.readdirSync(directory).sort()).toEqual(["archive", "outside", "root"]);
  expect(fs.readdirSync(`${directory}/outside`)).toEqual(["kept"]);
  expect(read(`${directory}/outside/kept`)).toBe("kept");
}

describe.for(FORMATS)("$format", ({ make, extract }) => {
  test("keeps content, modes, times and links, but no set-id bit", async () => {
    const mtime = new Date("2020-02-03T04:05:06Z");
    const large = randomBytes(700_000);
    const { root, done } = unpacking(
      extract,
      await make([
        { name: "src/größe.sh", content: "text", mode: 0o4750, mtime },
        { name: "src/large", content: large },
        { name: "empty/", mode: 0o750, mtime },
        { name: "bin/run", link: "../src/../src/größe.sh" },
      ]),
    );
    expect(await done).toEqual({ entries: 6, bytes: 700_004 });
    expect(read(`${root}/bin/run`)).toBe("text");
    expect(fs.readFileSync(`${root}/src/large`).equals(large)).toBe(true);
    expect(fs.statSync(`${root}/src/größe.sh`)).toMatchObject({ mode: 0o100750, mtime });
    expect(fs.statSync(`${root}/empty`)).toMatchObject({ mode: 0o40750, mtime });
  });

  test.for([
    { entries: [{ name: "../outside/new" }], error: /leads outside/ },
    { entries: [{ name: "a/../../outside/new" }], error: /leads outside/ },
    { entries: [{ name: "/new" }], error: /absolute path/ },
    { entries: [{ name: "up", link: "../outside" }], error: /outside the archive/ },
    { entries: [{ name: "up", link: "/" }], error: /outside the archive/ },
    {
      entries: [
        { name: "here", link: "." },
        { name: "up", link: "here/.." },
      ],
      error: /outside the archive/,
    },
    { entries: [{ name: "up", link: "../outside" }, { name: "up/new" }], links: "any", error: /to be a directory/ },
    { entries: [{ name: "dir/a" }, { name: "dir", link: "../outside" }], links: "any", error: /replace a directory/ },
    { entries: [{ name: "a", link: "b" }], links: "none", error: /is a symbolic link/ },
    { entries: [{ name: "n".repeat(300) }], error: /too long a name/ },
  ])("refuses $entries.0.name: $error", async ({ entries, links, error }) => {
    const { directory, done } = unpacking(extract, await make(entries), { links });
    await expect(done).rejects.toMatchObject({ kind: "unsafe", message: expect.stringMatching(error) });
    expectNothingOutside(directory);
  });

  test("writes through no link that the root already has", async () => {
    const prepare = (root) => {
      fs.symlinkSync("../outside/kept", `${root}/file`);
      fs.symlinkSync("../outside", `${root}/dir`);
    };
    const archive = await make([{ name: "file", content: "new" }, { name: "dir/new" }]);
    const { directory, root, done } = unpacking(extract, archive, {}, prepare);
    await expect(done).rejects.toThrow(/"dir" to be a directory/);
    expect(read(`${root}/file`)).toBe("new");
    expectNothingOutside(directory);
  });

  test("no mix of names and links writes outside", async () => {
    const name = fc.array(fc.constantFrom("a", "b", "..", ".", "outside", "kept"), { minLength: 1, maxLength: 3 });
    const text = name.map((parts) => parts.join("/"));
    const entries = fc.array(fc.record({ name: text, link: fc.option(text, { nil: undefined }) }), { maxLength: 5 });
    const property = fc.asyncProperty(entries, async (given) => {
      const { directory, done } = unpacking(extract, await make(given), { links: "any" });
      await done.catch((error) => expect(error.name).toBe("ArchiveError"));
      expectNothingOutside(directory);
    });
    await fc.assert(property, { seed: 1, numRuns: 100 });
  });

  test.for([
    { limits: { maxBytes: 9 }, error: "archive unpacks to more than 9 bytes" },
    { limits: { maxEntries: 3 }, error: "archive has more than 3 entries" },
  ])("stops when the $error", async ({ limits, error }) => {
    const archive = await make([
      { name: "a", content: "12345" },
      { name: "b/c/d", content: "12345" },
    ]);
    await expect(unpacking(extract, archive, limits).done).rejects.toMatchObject({ kind: "too-large", message: error });
    await unpacking(extract, archive, { maxBytes: 10, maxEntries: 4 }).done;
  });

  test("notices a cut anywhere before its end", async () => {
    const archive = await make([
      { name: "a", content: Buffer.alloc(1024) },
      { name: "b", content: "text" },
    ]);
    for (const length of [0, 10, 100, 512, 700, 1536, 2048, 2560].filter((cut) => cut < archive.length)) {
      await expect(unpacking(extract, archive.subarray(0, length)).done).rejects.toMatchObject({ kind: "broken" });
    }
  });

  test("a changed byte never gives anything but an archive error", async () => {
    const archive = await make([
      { name: "d/a", content: "text ".repeat(50) },
      { name: "l", link: "d/a" },
    ]);
    const property = fc.asyncProperty(fc.nat(archive.length - 1), fc.nat(255), async (position, value) => {
      const changed = Buffer.from(archive).fill(value, position, position + 1);
      const outcome = await unpacking(extract, changed).done.then(
        () => "ArchiveError",
        (error) => error.name,
      );
      expect(outcome).toBe("ArchiveError");
    });
    await fc.assert(property, { seed: 2, numRuns: 200 });
  });

  test("can be stopped", async () => {
    const { done } = unpacking(extract, await make([{ name: "a" }]), { signal: AbortSignal.abort() });
    await expect(done).rejects.toMatchObject({ name: "AbortError" });
  });
});

test.for(["gzip", "xz", "zstd", "bzip2"])(
  "unpacks %s, and notices a cut or a changed byte",
  async (program, context) => {
    needs(context, program);
    const content = randomBytes(100_000);
    const archive = execFileSync(program, ["-c"], { input: await tarOf([{ name: "a", content }]) });
    const { root, done } = unpacking(extractTar, archive);
    await done;
    expect(fs.readFileSync(`${root}/a`).equals(content)).toBe(true);
    const changed = Buffer.from(archive).fill(archive[50_000] ^ 1, 50_000, 50_001);
    for (const bad of [archive.subarray(0, -3), archive.subarray(0, 60_000), changed]) {
      await expect(unpacking(extractTar, bad).done).rejects.toMatchObject({ kind: "broken" });
    }
  },
);

test("a tar may hard-link to its own files only, and holds no devices", async () => {
  const linked = (linkname) =>
    tarOf([
      { name: "a", content: "text" },
      { name: "b", type: "link", linkname },
    ]);
  const { root, done } = unpacking(extractTar, await linked("./a"));
  await done;
  expect(read(`${root}/b`)).toBe("text");
  await expect(unpacking(extractTar, await linked("../outside/kept")).done).rejects.toThrow(
    /not a file of the archive/,
  );
  const special = await tarOf([{ name: "pipe", type: "fifo" }]);
  await expect(unpacking(extractTar, special).done).rejects.toThrow(/not a file, directory or link/);
  const skipped = unpacking(extractTar, special, { skipSpecial: true });
  await skipped.done;
  expect(fs.readdirSync(skipped.root)).toEqual([]);
});

test("a reader may leave content unread, in whole or in part", async () => {
  const entries = ["whole", "part", "none", "last"].map((name) => ({ name, content: randomBytes(200_000) }));
  const directory = scratchDirectory({ archive: await tarOf(entries) });
  const seen = {};
  await readTar(`${directory}/archive`, async ({ name }, content) => {
    if (name === "part") for await (const _ of content) break;
    else if (name !== "none") seen[name] = (await buffer(content)).toString("hex");
  });
  expect(seen).toEqual({ whole: entries[0].content.toString("hex"), last: entries[3].content.toString("hex") });
});

test("endless padding and text are refused", async () => {
  await expect(unpacking(extractTar, gzipSync(Buffer.alloc(20_000_000))).done).rejects.toThrow(/too much padding/);
  await expect(unpacking(extractTar, "text\n".repeat(300)).done).rejects.toThrow("not a tar archive");
});

test("a failing stream's own error comes through", async () => {
  const archive = gzipSync(await tarOf([{ name: "a", content: randomBytes(100_000) }]));
  async function* source() {
    yield archive.subarray(0, 50_000);
    throw new Error("the line dropped");
  }
  await expect(extractTar(source(), scratchDirectory(), LIMITS)).rejects.toThrow("the line dropped");
});

test("a zip entry with a wrong CRC is not left behind", async () => {
  const archive = await zipOf([{ name: "a", content: "some text", compress: false }]);
  archive.write("SOME", archive.indexOf("some text"));
  const { root, done } = unpacking(extractZip, archive);
  await expect(done).rejects.toThrow('archive entry "a" is corrupt: CRC mismatch');
  expect(fs.readdirSync(root)).toEqual([]);
});

test("packs a tree that tar and we can read, following no link", async () => {
  const long = `${"long".repeat(40)}/größe`;
  const tree = scratchDirectory({ "run.sh": "#!/bin/sh\n", [long]: "text", "skipped/a": "", empty: "" });
  fs.symlinkSync("/etc", `${tree}/link`);
  const options = { prefix: "top", gzip: true, modified: new Date(0), filter: (name) => name !== "skipped" };
  const archive = await buffer(packTar(tree, options));
  expect(archive.equals(await buffer(packTar(tree, options)))).toBe(true);
  expect(execFileSync("tar", ["-tz"], { input: archive }).toString().trim().split("\n")).toHaveLength(5);
  const { root, done } = unpacking(extractTar, archive, { links: "any" });
  await done;
  expect(read(`${root}/top/${long}`)).toBe("text");
  expect(fs.readlinkSync(`${root}/top/link`)).toBe("/etc");
  expect(fs.statSync(`${root}/top/run.sh`).mode & 0o777).toBe(0o755);
  await expect(buffer(packTar(`${tree}/missing`))).rejects.toThrow(/ENOENT/);
});

test("a tar header that is odd but has a right checksum neither hangs nor crashes", async () => {
  const archive = await tarOf([
    { name: "größe", content: "text" },
    { name: "last", content: "text" },
  ]);
  const outcomeOf = (start, changes) => {
    const changed = Buffer.from(archive);
    const header = changed.subarray(start, start + 512).fill(" ", 148, 156);
    for (const [position, value] of changes) header[position] = value;
    header.fill(" ", 148, 156).write(
      `${header
        .reduce((sum, byte) => sum + byte)
        .toString(8)
        .padStart(6, "0")}\0`,
      148,
    );
    return unpacking(extractTar, changed).done.then(
      () => "unpacked",
      (error) => error.name,
    );
  };
  expect(await outcomeOf(2048, [[124, 0xbd]])).toBe("ArchiveError");
  // These are offsets in a tar header: the bytes that select the encoding of the mode, owner, size and time, and the
  // entry's type (156).
  const position = fc.constantFrom(100, 108, 124, 125, 134, 136, 137, 156);
  const value = fc.constantFrom(0, 0x80, 0xbd, 0xff, ...Buffer.from("-12579gxKL"));
  const changes = fc.array(fc.tuple(position, value), { minLength: 1, maxLength: 3 });
  const property = fc.asyncProperty(fc.constantFrom(0, 1024, 2048), changes, async (start, given) => {
    expect(["unpacked", "ArchiveError"]).toContain(await outcomeOf(start, given));
  });
  await fc.assert(property, { seed: 3, numRuns: 300, timeout: 20_000 });
});
