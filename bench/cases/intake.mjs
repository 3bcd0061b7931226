// Taking submissions, beside a floor (intake/floor.mjs). Each row alternates ours and its reference for several rounds,
// each with a new server, and reports the medians. The client shares the machine.
import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import fs from "node:fs";
import path from "node:path";
import { median, post, seconds, sendMany, startServer, submission } from "../intake/client.mjs";

const inBench = (name) => path.join(import.meta.dirname, "..", name);
const MAIN = inBench("../dist/cli/main.js");

function startOurs(home, options = "") {
  const config = `state-dir state\nsubmit-data data\nsubmit-temp temp\nsubmit-max-size 2000000000\n${options}\n`;
  fs.writeFileSync(path.join(home, "brep.conf"), config);
  return startServer(MAIN, "serve", "--config", path.join(home, "brep.conf"), "--listen", "127.0.0.1:0");
}

async function using(starting, measure) {
  const server = await starting;
  try {
    return await measure(server);
  } finally {
    await server.stop();
  }
}

const rate =
  (count) =>
  async ({ url }) => {
    await sendMany(url, count / 2);
    return count / (await sendMany(url, count));
  };

export default async function ({ scratch, quick }) {
  const newHome = () => fs.mkdtempSync(path.join(scratch, "home-"));

  async function compare(rounds, ours, reference) {
    const figures = [];
    for (let round = 0; round < (quick ? 1 : rounds); round++) {
      const pair = [];
      for (const measure of [ours, reference]) {
        const home = newHome();
        execFileSync("sync", ["-f", scratch]);
        pair.push(await measure(home));
        fs.rmSync(home, { recursive: true });
      }
      figures.push(pair);
    }
    const [oursMedian, referenceMedian] = [0, 1].map((side) => median(figures.map((pair) => pair[side])));
    return { ours: oursMedian, reference: referenceMedian, ratio: median(figures.map(([a, b]) => a / b)) };
  }
  const besideFloor = (measure, handler) =>
    compare(
      5,
      (home) => using(startOurs(home, handler && `submit-handler ${handler}`), measure),
      (home) => using(startServer(inBench("intake/floor.mjs"), home, ...(handler ? [handler] : [])), measure),
    );
  const atLeast = (least, row) => ({ ...row, target: `≥ ${least}`, met: row.ratio >= least });
  const atMost = (most, row) => ({ ...row, target: `≤ ${most}`, met: row.ratio <= most });

  const small = await besideFloor(rate(1500));

  const handler = path.join(scratch, "accept");
  fs.writeFileSync(handler, "#!/bin/sh\nprintf ': 1\\nstatus: 200\\nmessage: taken\\n'\n", { mode: 0o755 });
  const handled = await besideFloor(rate(300), handler);

  const blocks = Array(quick ? 200 : 1000).fill(randomBytes(1_000_000));
  const pieces = submission(blocks);
  const peaks = [];
  const large = await besideFloor(async (server) => {
    const taken = await seconds(() => post(server.url, pieces));
    peaks.push(server.peakMegabytes());
    return blocks.length / taken;
  });
  const [peak, floorPeak] = [0, 1].map((side) => Math.max(...peaks.filter((_, index) => index % 2 === side)));

  const full = newHome();
  for (let index = 0; index < 100_000; index++)
    fs.mkdirSync(`${full}/data/${randomBytes(6).toString("hex")}`, { recursive: true });
  async function startAndSend(home) {
    const start = performance.now();
    return using(startOurs(home), async ({ url }) => (performance.now() - start) / 1000 + (await sendMany(url, 1500)));
  }
  const crowded = await compare(7, () => startAndSend(full), startAndSend);

  return [
    atLeast(0.7, { work: "50 KB submissions, 16 at once; floor", unit: "requests/s", ...small }),
    atLeast(0.25, { work: "the same with a shell handler; floor", unit: "requests/s", ...handled }),
    atLeast(0.8, { work: `one submission of ${blocks.length} MB; floor`, unit: "MB/s", ...large }),
    {
      work: "its peak memory; floor",
      unit: "MB",
      ours: peak,
      reference: floorPeak,
      target: "< 150 MB",
      met: peak < 150,
    },
    atMost(1.1, { work: "start and 1,500 submissions beside 100,000; beside none", unit: "s", ...crowded }),
  ];
}
