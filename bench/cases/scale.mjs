// A site with 100,000 versions (25,000 packages with owners; an index of about 140 MB), as `brep init` sets it up.
// Each figure has a reference that takes turns with it, and times are medians. The large site has been started before, so
// its builds are planned. bpkg takes a minute for each fetch of this index, so the real one runs only without `--quick`,
// and only if it is on PATH.
import assert from "node:assert/strict";
import { execFile, spawnSync } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import http from "node:http";
import path from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import { gunzipSync, gzipSync } from "node:zlib";
import { oneByOne } from "../support/publishing.mjs";
import { createSite, median, nameOf, sha256, startServer, timed } from "../support/repository.mjs";

const MEGABYTE = 1024 * 1024;
const run = promisify(execFile);

function row(work, [ours, reference], limit, unit = "ms") {
  const ratio = ours / reference;
  return {
    work: `100,000 versions: ${work}`,
    ours,
    reference,
    unit,
    ratio,
    target: `≤ ${limit} ×`,
    met: ratio <= limit,
  };
}

/** Runs the measurements in turn, and resolves to the median of each. */
async function inTurn(rounds, ...measurements) {
  const times = measurements.map(() => []);
  for (let round = 0; round < rounds; round++) {
    for (const [index, measure] of measurements.entries()) times[index].push(await measure());
  }
  return times.map(median);
}

const procFile = ({ pid }, name) => fs.readFileSync(`/proc/${pid}/${name}`, "utf8");
const peakMegabytes = (server) => Number(/VmHWM:\s*(\d+)/.exec(procFile(server, "status"))[1]) / 1024;

/** Waits for the work that a server does in the background after it starts. */
async function untilIdle(server) {
  const busyMilliseconds = () => Number.parseInt(procFile(server, "schedstat"), 10) / 1e6;
  for (let before = -Infinity; busyMilliseconds() - before > 50; await sleep(1000)) before = busyMilliseconds();
}

async function timeStart({ config }) {
  const began = performance.now();
  const server = await startServer(config);
  await server.request("1/signature.manifest");
  const taken = performance.now() - began;
  await server.stop();
  return taken;
}

/** The least that a server does at its start: it reads the index, checks its checksum, and parses the records. */
function readOnce({ current }) {
  sha256(fs.readFileSync(path.join(current, "packages.manifest")));
  fs.readFileSync(path.join(current, "records.jsonl"), "utf8")
    .trimEnd()
    .split("\n")
    .map((line) => JSON.parse(line));
}

async function searches(large, small, rounds) {
  const rows = [];
  for (const [kind, query] of Object.entries({ "one name": nameOf(22), "a word in every package": "library" })) {
    const target = `-/api/packages?q=${encodeURIComponent(query)}`;
    for (const server of [large, small]) assert(JSON.parse(await server.request(target)).total > 0);
    const measure = () => inTurn(rounds, ...[large, small].map((server) => () => timed(() => server.request(target))));
    await measure();
    rows.push(row(`search for ${kind}; at 100`, await measure(), 3));
  }
  return rows;
}

/** Fetches once, and resolves to a function that times a fetch which finds nothing new. */
async function bpkgAt(url, home) {
  fs.mkdirSync(home);
  const env = { HOME: home, PATH: process.env.PATH };
  const bpkg = (...args) => run("bpkg", [...args, "--trust-yes", "-d", path.join(home, "configuration")], { env });
  for (const args of [["create"], ["add", `${url}1`], ["fetch"]]) await bpkg(...args);
  return () => timed(() => bpkg("fetch"));
}

/** An unchanged fetch is one request, which bpkg makes with curl. The reference serves the same files and no more. */
async function unchangedFetches(server, { root }, scratch, quick) {
  const plain = http.createServer((request, response) =>
    fs.createReadStream(path.join(root, request.url)).pipe(response),
  );
  await once(plain.listen(0, "127.0.0.1"), "listening");
  try {
    const urls = [server.url, `http://127.0.0.1:${plain.address().port}/`];
    const curlAt = (url) => () =>
      timed(() => run("curl", ["-fsS", "--noproxy", "*", "-A", "bpkg/0.18.0", `${url}1/signature.manifest`]));
    const rows = [row("an unchanged fetch's request; a plain file server", await inTurn(51, ...urls.map(curlAt)), 1.5)];
    if (quick || spawnSync("bpkg", ["--version"]).error) return rows;
    const fetches = await Promise.all(urls.map((url, index) => bpkgAt(url, path.join(scratch, `home-${index}`))));
    return [...rows, row("an unchanged bpkg fetch; a plain file server", await inTurn(1, ...fetches), 1.5)];
  } finally {
    plain.close();
  }
}

async function compression(server) {
  const index = await server.request("1/packages.manifest");
  let compressed;
  const ours = await timed(async () => {
    compressed = await server.request("1/packages.manifest", { headers: { "accept-encoding": "gzip" } });
  });
  assert(gunzipSync(compressed).equals(index));
  return row("the first compressed index; gzip alone", [ours, await timed(() => gzipSync(index))], 1.5);
}

export default async function ({ scratch, quick }) {
  const siteOf = (name, packages) => createSite(path.join(scratch, name), { packages, versions: 4, hasOwners: true });
  const sites = [await siteOf("large", 25_000), await siteOf("small", 25)];
  const { layout } = sites[0];
  const servers = [];
  const stopAll = () => Promise.all(servers.splice(0).map((server) => server.stop()));
  async function startAll() {
    for (const { config } of sites) servers.push(await startServer(config));
    for (const server of servers) await untilIdle(server);
    return servers;
  }
  try {
    await startAll();
    await stopAll();
    const smallAndRead = async () => (await timeStart(sites[1])) + (await timed(() => readOnce(layout)));
    const starts = await inTurn(quick ? 1 : 5, () => timeStart(sites[0]), smallAndRead);
    const rows = [row("start; a start at 100, and reading the index", starts, 1.5)];

    const [large, small] = await startAll();
    rows.push(...(await searches(large, small, quick ? 50 : 300)));
    const { ours, reference } = await oneByOne(large, scratch, quick ? 5 : 21);
    rows.push(row("publish; writing the index once", [ours, reference], 1.5));
    rows.push(await compression(large));
    rows.push(...(await unchangedFetches(large, layout, scratch, quick)));
    const files = fs.readdirSync(layout.current).map((name) => fs.statSync(path.join(layout.current, name)).size);
    const stored = files.reduce((sum, size) => sum + size) / MEGABYTE;
    rows.push(
      row("peak memory; that at 100, and the index", [peakMegabytes(large), peakMegabytes(small) + stored], 2, "MB"),
    );
    return rows;
  } finally {
    await stopAll();
  }
}
