import { spawn } from "node:child_process";
import { createHash, randomBytes } from "node:crypto";
import { once } from "node:events";
import fs from "node:fs";
import http from "node:http";
import { Readable } from "node:stream";

// As long as curl's: a longer boundary is quicker to search for.
const BOUNDARY = `${"-".repeat(24)}7c41e09b2a6d35f8`;

/** Starts a Node program that announces its URL on standard error. */
export async function startServer(...args) {
  const child = spawn(process.execPath, args, { stdio: ["ignore", "ignore", "pipe"] });
  const exit = once(child, "exit");
  const url = await new Promise((resolve, reject) => {
    let log = "";
    const read = (text) => {
      log += text;
      const found = /listening on (\S+)/.exec(log)?.[1];
      if (!found) return;
      child.stderr.off("data", read).resume();
      resolve(found);
    };
    child.stderr.on("data", read);
    child.on("close", () => reject(new Error(log)));
  });
  return {
    url,
    peakMegabytes: () => Number(/VmHWM:\s*(\d+)/.exec(fs.readFileSync(`/proc/${child.pid}/status`, "utf8"))[1]) / 1024,
    stop: () => child.kill() && exit,
  };
}

/** The pieces of a valid submission whose archive is `blocks`. */
export function submission(blocks) {
  const checksum = blocks.reduce((hash, block) => hash.update(block), createHash("sha256")).digest("hex");
  const part = (disposition) => `--${BOUNDARY}\r\nContent-Disposition: form-data; ${disposition}\r\n\r\n`;
  const head = `${part('name="sha256sum"')}${checksum}\r\n${part('name="archive"; filename="a.tar.gz"')}`;
  return [Buffer.from(head), ...blocks, Buffer.from(`\r\n--${BOUNDARY}--\r\n`)];
}

export async function post(url, pieces, agent) {
  const length = pieces.reduce((sum, piece) => sum + piece.length, 0);
  const headers = { "content-type": `multipart/form-data; boundary=${BOUNDARY}`, "content-length": length };
  const request = http.request(`${url}?submit`, { method: "POST", headers, agent });
  if (pieces.length === 1) request.end(pieces[0]);
  else Readable.from(pieces).pipe(request);
  const [response] = await once(request, "response");
  await once(response.resume(), "end");
  if (response.statusCode !== 200) throw new Error(`status ${response.statusCode}`);
}

export const median = (numbers) => numbers.toSorted((a, b) => a - b)[Math.floor(numbers.length / 2)];

export async function seconds(work) {
  const start = performance.now();
  await work();
  return (performance.now() - start) / 1000;
}

/** The seconds that `count` submissions of 50 KB take, 16 at once. */
export async function sendMany(url, count) {
  const bodies = Array.from({ length: count }, () => Buffer.concat(submission([randomBytes(50_000)])));
  const agent = new http.Agent({ keepAlive: true });
  async function client() {
    for (let body = bodies.pop(); body; body = bodies.pop()) await post(url, [body], agent);
  }
  const taken = await seconds(() => Promise.all(Array.from({ length: 16 }, client)));
  agent.destroy();
  return taken;
}
