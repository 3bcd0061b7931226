import { spawnSync } from "node:child_process";
import { Readable } from "node:stream";
import { text } from "node:stream/consumers";
import { expect, test } from "vitest";
import { BuildLog } from "../../../src/agent/build/build-log.js";
import { readableLine, readableText } from "../../../src/platform/log/readable-text.js";
import { startBuildSite } from "../../support/builds.js";
import { needs } from "../../support/needs.js";
import { scratchDirectory } from "../../support/scratch.js";

/** The three forms of a text: as a program writes it, as bbot sends it, and as this server stores it. */
const formsOf = (written) => [
  written,
  ...["?", "\ufffd"].map((mark) => written.replaceAll("\x1b", mark).replaceAll("\x07", mark)),
];

test.for([
  ["\x1b[1ma.cxx:3:5: \x1b[0m\x1b[0;1;31merror: \x1b[0m\x1b[1mexpected ']'\x1b[0m", "a.cxx:3:5: error: expected ']'"],
  ["\x1b[0m    int a[3];", "    int a[3];"],
  ["[\x1b[32mOK\x1b[m]", "[OK]"],
  ["[\x1b[01;35m\x1b[Kx1\x1b[m\x1b[K]", "[x1]"],
  ["\x1b[38;2;255;0;0mred\x1b[38:5:2m green\x1b(B\x1b[m", "red green"],
  ["\x1b[?25l\x1b[1A\x1b[2Kdone\x1b[?25h", "done"],
  ["see \x1b]8;;https://example.org/a?b=1#c\x07this\x1b]8;;\x07key=1", "see thiskey=1"],
  ["see \x1b]8;id=7;file:///a.c\x1b\\this\x1b]8;;\x1b\\.", "see this."],
  ["\x1b[31mno match\x1b[0m for colou?[mn] in a ?[1] : b", "no match for colou?[mn] in a ?[1] : b"],
  ["10%\r\x1b[K50%\r\x1b[K100%\r\x1b[K", "100%"],
  ["50%\r   \rwarning: odd\r", "warning: odd"],
])("%j reads as %j", ([written, expected]) => {
  expect(formsOf(written).map(readableLine)).toEqual([expected, expected, expected]);
});

test.for([
  "a ?[1] : b",
  "a ?[m] : b ?[K] : c",
  "auto f = ok ?[m = 1] { return m; } : g;",
  String.raw`^-?[0-9]+\s?[mK]?[1m-z]x?[0m]y?[m[:digit:]]z?[1A-Z]$`,
  "what?[ and ]8;; and (a)?(B) and x?]",
  "caf\ufffd[0] = 1;",
  "  \t",
])("%j stays as it is", (line) => {
  expect(readableLine(line)).toBe(line);
});

test("a stream is cleaned across chunks, also within a line that is too long to hold", async () => {
  const bytes = Buffer.from(`?[1mGrüße?[m\n\n${"?[31mred?[0m ".repeat(20_000)}\n${"x".repeat(200_000)}`);
  const chunks = [bytes.subarray(0, 2), bytes.subarray(2, 7)];
  for (let start = 7; start < bytes.length; start += 4099) chunks.push(bytes.subarray(start, start + 4099));
  expect(await text(readableText(Readable.from(chunks)))).toBe(
    `Grüße\n\n${"red ".repeat(20_000)}\n${"x".repeat(200_000)}`,
  );
});

function compile(...options) {
  const source = "int f(int *a) {\n  int unused;\n  return a[1] + a[missing];\n}\nvoid g(void) { int idle; }\n";
  const cwd = scratchDirectory({ "gear.c": source });
  return spawnSync("gcc", ["-Wall", "-fsyntax-only", ...options, "gear.c"], { cwd, encoding: "utf8" }).stderr;
}

const COLOURED = ["-fdiagnostics-color=always", "-fdiagnostics-urls=always"];

test("the agent keeps GCC's coloured output as plain text, and counts its warnings", (context) => {
  needs(context, "gcc");
  const log = new BuildLog(100_000);
  log.write(Buffer.from(compile(...COLOURED)));
  expect([log.text(), log.warningCount]).toEqual([compile(), 2]);
});

test("the agent keeps text that only looks like a replaced colour code", () => {
  const log = new BuildLog(1000);
  log.write(Buffer.from('expected "?[31mred?[0m" but got "red"\n'));
  expect(log.text()).toBe('expected "?[31mred?[0m" but got "red"\n');
});

test("a result with GCC's colours and links reads as GCC's plain output, and its problem is found", async (context) => {
  needs(context, "gcc");
  const [plain, coloured] = [compile(), compile(...COLOURED)];
  expect(coloured).toContain("\x1b]8;;");
  const site = await startBuildSite();
  const get = async (target, headers) => (await site.fetch(target, { headers })).text();

  for (const [index, log] of formsOf(coloured).entries()) {
    const status = index === 1 ? "warning" : "error";
    await site.queue(`t${index}`, ["libgear"]);
    await site.report(await site.take(), status, { "update-status": status, "update-log": log });
    const build = "x86_64-linux-gnu/linux-gcc/default/public/0.17.0";
    const address = `@t${index}/libgear/1.0.0/log/${build}`;

    const { problem } = JSON.parse(await get(`@t${index}/-/api/builds/libgear/1.0.0/${build}`));
    const first = plain.split("\n").find((line) => line.includes(`: ${status}: `));
    expect(problem).toMatchObject({ text: first, recognized: true });
    expect(await get(address)).toContain(plain);
    expect(await get(address, { Accept: "text/html" })).toContain("[-Wunused-variable]</span>");
    expect(await get(`${address}?f=raw`, { Accept: "text/html" })).toContain(formsOf(log)[2]);
  }
});
