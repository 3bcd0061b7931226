import { expect, test } from "vitest";
import { forEachManifest } from "../../src/manifest/long-list.js";
import { ManifestError } from "../../src/manifest/manifest.js";
import { serializeManifestList } from "../../src/manifest/serialize.js";

// Every third text is full of lines that look like the start of a manifest.
const LIST = Array.from({ length: 3000 }, (_, number) => [
  ["number", String(number)],
  ["text", number % 3 === 0 ? "é\n:\n".repeat(number % 90) : "plain ".repeat(30).trim()],
]);
const TEXT = serializeManifestList(LIST);

test.for(["\n", "\r\n"])("a list with the line ending %j is read as a whole one is", async (ending) => {
  const read = [];
  await forEachManifest(Buffer.from(TEXT.replaceAll("\n", ending)), 10, ({ pairs }) =>
    read.push(pairs.map(({ name, value }) => [name, value])),
  );
  expect(read).toEqual(LIST);
});

test("an error has its line in the whole text", async () => {
  const line = TEXT.split("\n").indexOf("number: 2500") + 1;
  const broken = Buffer.from(TEXT.replace("number: 2500", "number 2500"));
  await expect(forEachManifest(broken, 10, () => {})).rejects.toThrow(`${line}:8: ':' expected`);
  const refuse = ({ pairs: [pair] }) => {
    if (pair.value === "2500") throw new ManifestError("refused", pair.nameAt);
  };
  await expect(forEachManifest(Buffer.from(TEXT), 10, refuse)).rejects.toThrow(`${line}:1: refused`);
});
