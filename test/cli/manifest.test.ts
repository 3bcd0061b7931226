import { expect, test } from "vitest";
import { brep } from "../support/brep.js";
import { scratchDirectory } from "../support/scratch.js";

const TEXT = ": 1\npackage: a\npackage: b\n:\nnote:\\\nfirst\nsecond\n\\\n";
const JSON_TEXT = '[[["package","a"],["package","b"]],[["note","first\\nsecond"]]]\n';

test.for([
  [["to-json"], TEXT, JSON_TEXT],
  [["to-json", "-"], "", "[]\n"],
  [["from-json"], `\ufeff ${JSON_TEXT.replaceAll(",", " ,\r\n")}`, TEXT],
  [["get", "package"], TEXT, "b\n"],
  [["get", "--all", "package"], TEXT, "a\nb\n"],
  [["get", "note"], TEXT, "first\nsecond\n"],
])("brep manifest $0", async ([args, input, stdout]) => {
  expect(await brep(["manifest", ...args], { input })).toMatchObject({ exitCode: 0, stdout, stderr: "" });
});

test.for([
  [["to-json", "in"], ": 1\nno colon\n", "in:2:4: ':' expected after name"],
  [["get", "absent", "in"], TEXT, "in: no value named 'absent'"],
  [["to-json", "missing"], "", "missing: cannot be read: ENOENT"],
  [["from-json", "in"], '[[\n  ["status", 200]]]', "in:2:14: a string expected"],
  [["from-json", "in"], '[[["a b", "c"]]]', "in:1:4: name contains whitespace"],
  [["from-json", "in"], '[[["a", "\\x"]]]', "in:1:9: invalid string"],
  [["from-json", "in"], "[] []", "in:1:4: unexpected text after the list"],
])("fails with $2", async ([args, content, message]) => {
  const { exitCode, stdout, stderr } = await brep(["manifest", ...args], { cwd: scratchDirectory({ in: content }) });
  expect([exitCode, stdout, stderr.slice(0, message.length)]).toEqual([1, "", message]);
});
