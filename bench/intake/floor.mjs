// Usage: floor.mjs DIRECTORY [HANDLER]. A bare node:http server that hashes each body and stores it as durably as brep
// does, and does nothing else: no parsing, checks, logs or recovery. It keeps shells running, to avoid Node's slow fork.
import { spawn } from "node:child_process";
import { createHash } from "node:crypto";
import { once } from "node:events";
import { closeSync, fsync, mkdirSync, openSync, renameSync, writeSync } from "node:fs";
import { createServer } from "node:http";
import { promisify } from "node:util";
import { sharedFlush } from "../../dist/fsops/shared-flush.js";

const [home, handler] = process.argv.slice(2);
for (const name of ["temp", "data"]) mkdirSync(`${home}/${name}`, { recursive: true });
const flushData = sharedFlush(`${home}/data`);
const idleShells = [];
let count = 0;

async function finish(directory, texts, descriptors = []) {
  for (const [name, text] of Object.entries(texts)) {
    descriptors.push(openSync(`${directory}/${name}`, "w"));
    writeSync(descriptors.at(-1), text);
  }
  descriptors.push(openSync(directory));
  await Promise.all(descriptors.map((descriptor) => promisify(fsync)(descriptor)));
  for (const descriptor of descriptors) closeSync(descriptor);
}

async function store(request) {
  const draft = `${home}/temp/${++count}`;
  const target = `${home}/data/${count}`;
  mkdirSync(draft);
  const archive = openSync(`${draft}/archive`, "w");
  const hash = createHash("sha256");
  request.on("data", (chunk) => {
    hash.update(chunk);
    writeSync(archive, chunk);
  });
  await once(request, "end");
  await finish(draft, { request: hash.digest("hex"), ...(!handler && { result: "queued" }) }, [archive]);
  renameSync(draft, target);
  await flushData();
  if (!handler) return;

  const shell = idleShells.pop() ?? spawn("sh");
  shell.stdin.write(`"${handler}" "${target}"\n`);
  const [result] = await once(shell.stdout, "data");
  idleShells.push(shell);
  await finish(target, { result });
}

const server = createServer((request, response) => store(request).then(() => response.end()));
server.listen(0, "127.0.0.1", () => console.error(`listening on http://127.0.0.1:${server.address().port}/`));
