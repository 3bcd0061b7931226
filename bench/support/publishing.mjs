import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { median, nameOf, sha256, submissionOf, timed } from "./repository.mjs";

const WARM_UP = 5;

/** Hashes an index, writes it to a new file and flushes it, as whoever writes a pkg repository has to. */
function writeFloor(file, index) {
  sha256(index);
  const descriptor = fs.openSync(file, "wx");
  fs.writeFileSync(descriptor, index);
  fs.fsyncSync(descriptor);
  fs.closeSync(descriptor);
}

/** Publishes in turn with `writeFloor` on the same index, and resolves to the median time of each. */
export async function oneByOne(server, directory, rounds) {
  const index = await server.request("1/packages.manifest");
  const [ours, reference] = [[], []];
  const floor = path.join(directory, "floor");
  for (let round = 0; round < WARM_UP + rounds; round++) {
    const submission = await submissionOf(nameOf(round * 37), "2.0.0");
    ours.push(await timed(() => server.request("?submit", submission)));
    // Each side deletes its old index outside the other's time.
    await sleep(150);
    reference.push(await timed(() => writeFloor(floor, index)));
    fs.rmSync(floor);
    await sleep(150);
  }
  const last = `${nameOf((WARM_UP + rounds - 1) * 37)}-2.0.0.tar.gz`;
  assert((await server.request("1/packages.manifest")).includes(last));
  return { ours: median(ours.slice(WARM_UP)), reference: median(reference.slice(WARM_UP)) };
}
