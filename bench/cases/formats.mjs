// Parsing time must be linear in the input. Each row times one awkward input at two sizes, the larger 8 times the
// smaller (processor time, best of 5), and compares the time per byte. Quadratic work would give a ratio of 8; the target
// leaves room for the garbage collector. The last row times a large build log against merely decoding its bytes.
import { parseLocation } from "../../dist/build2/location.js";
import { parsePackageManifest } from "../../dist/build2/package/parse.js";
import { parseManifest, parsePositionedManifestList } from "../../dist/manifest/parse.js";
import { serializeManifest } from "../../dist/manifest/serialize.js";

const HEAD = ": 1\nname: tide\nversion: 1.0.0\nsummary: Tides\nlicense: MIT\n";
const numbered = (count, line) => Array.from({ length: count }, (_, index) => line(index)).join("");

const INPUTS = [
  ["many short manifests", parsePositionedManifestList, (n) => `: 1\n${"a: b\n:\n".repeat(n)}`],
  ["a value of joined lines", parseManifest, (n) => `: 1\na: ${"x \\\n".repeat(4 * n)}y`],
  ["a value of blanks, written", (value) => serializeManifest([["a", value]]), (n) => "x \t ".repeat(8 * n)],
  ["many alternatives", parsePackageManifest, (n) => `${HEAD}depends: aa${" | bb ? (c)".repeat(n)}`],
  ["many buildfiles", parsePackageManifest, (n) => HEAD + numbered(n, (i) => `c${i}-build: x\n`)],
  ["a long location", parseLocation, (n) => `https://example.org/${"a/../".repeat(4 * n)}x.git`],
];

function milliseconds(work) {
  const times = Array.from({ length: 5 }, () => {
    const start = process.cpuUsage();
    work();
    const { user, system } = process.cpuUsage(start);
    return (user + system) / 1000;
  });
  return Math.min(...times);
}

export default async function ({ quick }) {
  const size = quick ? 2000 : 10_000;
  const rows = INPUTS.map(([work, parse, make]) => {
    const [reference, ours] = [make(size), make(8 * size)].map(
      (text) => (milliseconds(() => parse(text)) * 1e6) / text.length,
    );
    const ratio = ours / reference;
    return { work: `${work}, 8 × the size`, ours, reference, unit: "ns/byte", ratio, target: "≤ 4 ×", met: ratio <= 4 };
  });

  const megabytes = quick ? 5 : 50;
  const line = "src/tide.cxx:12:34: warning: unused variable ‘moon’ [-Wunused]\n";
  const log = Buffer.from(
    serializeManifest([["update-log", line.repeat((megabytes * 1e6) / Buffer.byteLength(line))]]),
  );
  const [ours, reference] = [milliseconds(() => parseManifest(log)), milliseconds(() => log.toString())];
  const ratio = ours / reference;
  return [
    ...rows,
    {
      work: `parse a ${megabytes} MB log`,
      ours,
      reference,
      unit: "ms",
      ratio,
      target: "≤ 5 × decoding it",
      met: ratio <= 5,
    },
  ];
}
