// How long `/-/health` waits, and how much memory the server takes, during each of the heaviest requests. Every request
// gets a fresh server, so the peak is that request's. The peak is read from /proc, so this case needs Linux.
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import fs from "node:fs";
import http from "node:http";
import path from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { MAX_PIECE_SIZE, MAX_PIECES_A_REQUEST, serializeLogRequest } from "../../dist/build2/protocol/live-log.js";
import { parseSession } from "../../dist/build2/protocol/session.js";
import { parseTaskResponse } from "../../dist/build2/protocol/task.js";
import { serializeTaskRequest } from "../../dist/build2/protocol/task-request.js";
import { buildApiUrl, logUrl } from "../../dist/builds/urls.js";
import { createQueue, finishAll, MACHINES } from "../support/queue.mjs";
import { createSite, formRequest, nameOf, sha256, startServer, submissionOf, timed } from "../support/repository.mjs";

const MAX_WAIT_MILLISECONDS = 250;
const MAX_MEGABYTES = 250;
const COLOURED_LINE = "\x1b[1mqueue.hxx:41:9:\x1b[0m \x1b[1;35mwarning:\x1b[0m unused variable 'size'\n";
const MARKDOWN_LINE = "- A *change* to [`queue`](https://example.org/queue), see https://example.org/notes.\n";
const AS_BROWSER = { headers: { accept: "text/html" } };

/** Starts a server. `prepare` gets it and returns the heavy request, which is made while another client polls. */
async function measure(work, config, prepare) {
  const server = await startServer(config);
  try {
    const heavy = await prepare(server);
    await server.request("-/health");
    let [isRunning, slowest] = [true, 0];
    const poll = async () => {
      for (; isRunning; await sleep(5)) slowest = Math.max(slowest, await timed(() => server.request("-/health")));
    };
    await Promise.all([poll(), heavy().finally(() => (isRunning = false))]);
    const peak = (/VmHWM:\s+(\d+)/.exec(fs.readFileSync(`/proc/${server.pid}/status`, "utf8"))[1] * 1024) / 1e6;
    const row = (what, ours, unit, most) => ({
      work: `${what}: ${work}`,
      ours,
      unit,
      target: `≤ ${most}`,
      met: ours <= most,
    });
    return [
      row("slowest health check", slowest, "ms", MAX_WAIT_MILLISECONDS),
      row("peak memory", peak, "MB", MAX_MEGABYTES),
    ];
  } finally {
    await server.stop();
  }
}

const get = (target, options) => (server) => () => server.request(target, options);

async function takeTask(server) {
  const machines = MACHINES.map((name) => ({ id: "1", name, summary: name }));
  const body = serializeTaskRequest({ agent: "bench", toolchainName: "public", toolchainVersion: "0.17.0", machines });
  return parseTaskResponse(await server.request("?build-task", { method: "POST", body }));
}

function resultOf({ session, task }, log) {
  const values = `name: ${task.name}\nversion: ${task.version}\nstatus: error\nupdate-status: error\n`;
  const parts = [`: 1\nsession: ${session}\n:\n${values}update-log:\\\n`, log, "\n\\\n"];
  return { method: "POST", body: Buffer.concat(parts.map((part) => Buffer.from(part))) };
}

async function measureResults(config, megabytes) {
  const size = megabytes * 1e6;
  const coloured = Buffer.alloc(size, COLOURED_LINE);
  let logPage;
  const report =
    (log, agents = 1, sessionOf = (session) => session) =>
    async (server) => {
      const results = [];
      for (let agent = 0; agent < agents; agent++) {
        const { session, task } = await takeTask(server);
        logPage ??= logUrl("", parseSession(session, "all"));
        results.push(resultOf({ session: sessionOf(session), task }, log));
      }
      return () => Promise.all(results.map((result) => server.request("@all?build-result", result)));
    };
  const expired = (session) => session.replace(/\d+$/, "1");
  const random = randomBytes(size * 0.75).toString("base64");
  return [
    ...(await measure(`a coloured log of ${megabytes} MB`, config, report(coloured))),
    ...(await measure("the page of that log", config, get(logPage, AS_BROWSER))),
    ...(await measure(`20 logs of ${megabytes / 10} MB at once`, config, report(coloured.subarray(0, size / 10), 20))),
    ...(await measure(`${megabytes} MB of NUL bytes`, config, report(Buffer.alloc(size)))),
    ...(await measure("the same for an expired session", config, report(Buffer.alloc(size), 1, expired))),
    ...(await measure(`${megabytes} MB of random text`, config, report(random))),
  ];
}

/** A build writes as fast as an agent may send, and many readers each ask for its newest output once a second. */
const watchedBy = (readers, seconds) => async (server) => {
  const { session } = await takeTask(server);
  const text = Buffer.alloc(MAX_PIECE_SIZE - 1, "g++ -c queue.cxx -o queue.o\n").toString();
  const piece = { operation: "update", step: "make.update", line: 1, text };
  let position = 0;
  function write() {
    const pieces = Array.from({ length: MAX_PIECES_A_REQUEST }, () => ({ ...piece, position: ++position }));
    return server.request("@all?build-log", { method: "POST", body: serializeLogRequest({ session, pieces }) });
  }
  const read = () => server.request(`${buildApiUrl("", parseSession(session, "all"))}/live`);
  async function everySecond(work, index) {
    await sleep((index * 1000) / readers);
    for (let second = 0; second < seconds; second++) await Promise.all([work(), sleep(1000)]);
  }
  await write();
  return () => Promise.all([write, ...Array(readers).fill(read)].map(everySecond));
};

async function measureBuilds(directory, packages, megabytes) {
  const queue = await createQueue(directory, packages);
  try {
    await queue.server.stop();
    const results = await measureResults(queue.config, megabytes);
    results.push(...(await measure("200 readers of a running build", queue.config, watchedBy(200, 10))));
    await finishAll(queue);
    const builds = `${(packages * MACHINES.length).toLocaleString("en")} builds`;
    return [
      ...results,
      ...(await measure(`the list of ${builds}`, queue.config, get("?builds", AS_BROWSER))),
      ...(await measure(`the matrix of ${builds}`, queue.config, get("@all", AS_BROWSER))),
    ];
  } finally {
    await queue.site[Symbol.asyncDispose]();
  }
}

async function measurePackages(directory, packages) {
  const { config } = await createSite(directory, { packages, versions: 1 });
  // The first server also queues the packages for building, which goes on during the search.
  const count = `${packages.toLocaleString("en")} packages`;
  const submission = await submissionOf("libnotes", "1.0.0", MARKDOWN_LINE.repeat(3000));
  const alternatives = Array.from({ length: 4000 }, (_, index) => `lib${index} ^1.0.0`)
    .join(" | ")
    .slice(0, 32_000);
  const values = `depends: ${alternatives.replace(/ \|[^|]*$/, "")}\n${"changes: A change.\n".repeat(4900)}`;
  const longest = await submissionOf("liblong", "1.0.0", MARKDOWN_LINE, values);
  return [
    ...(await measure(`the first search of ${count}`, config, get("?packages=library", AS_BROWSER))),
    ...(await measure(`publishing beside ${count}`, config, get("?submit", submission))),
    ...(await measure("a page with 256 kB of Markdown", config, get("libnotes/1.0.0?f=full", AS_BROWSER))),
    ...(await measure("publishing the longest manifest", config, get("?submit", longest))),
    ...(await measure("its page", config, get("liblong/1.0.0", AS_BROWSER))),
  ];
}

/** Serves pkg repositories with any number of packages, as `/COUNT/1`. Each entry takes about 1.4 kB. */
async function serveRepositories() {
  const repositories = ": 1\n";
  const entry = (_, number) =>
    `:\nname: ${nameOf(number)}\nversion: 1.0.0\nsummary: A library\nlicense: MIT\ndepends: ${nameOf(0)} ^1.0.0\n` +
    `description:\\\n${MARKDOWN_LINE.repeat(14)}\\\nlocation: ${number}.tar.gz\nsha256sum: ${sha256(`${number}`)}\n`;
  const indexes = new Map();
  const server = http.createServer(({ url }, response) => {
    response.end(url.endsWith("/packages.manifest") ? indexes.get(url.split("/")[1]) : repositories);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const origin = `http://127.0.0.1:${server.address().port}`;
  function locationOf(length) {
    const entries = Array.from({ length }, entry).join("");
    indexes.set(`${length}`, Buffer.from(`: 1\nsha256sum: ${sha256(repositories)}\n${entries}`));
    return `${origin}/${length}/1`;
  }
  return { origin, locationOf, close: () => server.close() };
}

async function measureCiRequests(directory, packages) {
  const source = await serveRepositories();
  const { config } = await createSite(directory, { packages: 0, versions: 0 });
  fs.appendFileSync(config, `ci-repository-allow ${source.origin}\n`);
  const lines = MACHINES.map((name) => `${name} ${name} x86_64-linux-gnu "all default"\n`);
  fs.writeFileSync(path.join(directory, "buildtab"), lines.join(""));
  const ci = async (work, fields) => measure(work, config, get("?ci", await formRequest(fields)));
  const rules = Array.from({ length: 30 }, (_, index) => `build-exclude: windows-${index}-msvc\n`);
  const overrides = new File([`: 1\n${rules.join("")}`], "overrides");
  const oneOf = (count) =>
    ci(`a CI request for one of ${count.toLocaleString("en")} packages`, {
      repository: source.locationOf(count),
      package: nameOf(1),
    });
  try {
    const repository = source.locationOf(1000);
    return [
      ...(await ci("a CI request for 1,000 packages in 50 configurations", { repository })),
      ...(await ci("the same with the longest overrides", { repository, overrides })),
      ...(await oneOf(packages)),
      ...(await oneOf(4.5 * packages)),
    ];
  } finally {
    source.close();
  }
}

export default async function ({ scratch, quick }) {
  const [packages, megabytes] = quick ? [1000, 10] : [10_000, 60];
  return [
    ...(await measureBuilds(path.join(scratch, "builds"), packages, megabytes)),
    ...(await measurePackages(path.join(scratch, "packages"), packages)),
    ...(await measureCiRequests(path.join(scratch, "ci"), packages)),
  ];
}
