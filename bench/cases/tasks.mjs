// Handing out a task with 10,000 packages × 50 configurations, against the same with 100 × 50. Two servers run on
// SQLite, one agent that has all 50 machines asks each in turn over HTTP, and medians are given. "Nothing to do" is
// measured with every build done, and rebuilds turned on but not due. A toolchain's first request is timed alone.
import path from "node:path";
import { parseTaskResponse } from "../../dist/build2/protocol/task.js";
import { serializeTaskRequest } from "../../dist/build2/protocol/task-request.js";
import { createQueue, finishAll, MACHINES } from "../support/queue.mjs";
import { median, timed } from "../support/repository.mjs";

async function ask({ server }, expectsTask, toolchainName = "public") {
  const machines = MACHINES.map((name) => ({ id: "1", name, summary: name }));
  const body = serializeTaskRequest({ agent: "bench", toolchainName, toolchainVersion: "0.17.0", machines });
  const task = parseTaskResponse(await server.request("?build-task", { method: "POST", body }));
  if (Boolean(task) !== expectsTask) throw new Error(expectsTask ? "no task came" : "a task came");
}

async function compare(work, queues, rounds, request) {
  const times = queues.map(() => []);
  for (let round = 0; round < rounds; round++) {
    for (const [index, queue] of queues.entries()) times[index].push(await timed(() => request(queue, round)));
  }
  const [ours, reference] = times.map(median);
  const ratio = ours / reference;
  return { work, ours, reference, unit: "ms", ratio, target: "within 2 × 100 × 50", met: ratio <= 2 };
}

export default async function ({ scratch, quick }) {
  const [packages, rounds] = quick ? [1000, 31] : [10_000, 201];
  const size = `${packages.toLocaleString("en")} × 50`;
  const queues = [];
  try {
    queues.push(await createQueue(path.join(scratch, "large"), packages));
    queues.push(await createQueue(path.join(scratch, "small"), 100));
    const rows = [
      await compare(`hand out a task, ${size}`, queues, rounds, (queue) => ask(queue, true)),
      await compare(`a toolchain's first task, ${size}`, queues, 9, (queue, round) => ask(queue, true, `new${round}`)),
    ];
    for (const queue of queues) await finishAll(queue);
    return [...rows, await compare(`nothing to do, ${size}`, queues, rounds, (queue) => ask(queue, false))];
  } finally {
    for (const { server, site } of queues) {
      await server.stop();
      await site[Symbol.asyncDispose]();
    }
  }
}
