import { spawn } from "node:child_process";
import { once } from "node:events";
import http from "node:http";
import { buffer } from "node:stream/consumers";
import { expect, onTestFailed, onTestFinished } from "vitest";
import { newChallenge } from "../../src/build2/protocol/challenge.js";
import { parseTaskRequest } from "../../src/build2/protocol/task-request.js";
import { serializeManifestList } from "../../src/manifest/serialize.js";
import { MAIN } from "../support/brep.js";
import { parseResultRequest } from "../support/results.js";

/** An HTTP server on a free loopback port. Resolves to its origin. */
export async function listen(handle) {
  const server = http.createServer(handle).listen(0, "127.0.0.1");
  await once(server, "listening");
  onTestFinished(() => void server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

/** A controller that hands out the tasks that a test queues, and that can be told to refuse requests. */
export async function startController() {
  const queue = [];
  const controller = {
    url: "",
    challenge: newChallenge(),
    /** Every request, as `kind status`. */
    history: [],
    logins: new Set(),
    requests: [],
    results: [],
    uploads: [],
    /** Statuses for the next requests of each kind; 0 cuts the connection. */
    refusals: { "build-task": [], "build-result": [], upload: [] },
    /** Queues a task from its values, and returns its session. `headers` go into the HTTP reply. */
    add(values, header = {}, headers = {}) {
      const session = `/${values.name}/1.0.0/x86_64-linux-gnu/config/default/script/1.0.0/${queue.length}${Date.now()}`;
      const urls = {
        "result-url": `${controller.url}/?build-result`,
        "bindist-upload-url": `${controller.url}/?upload=bindist`,
      };
      const task = { name: "", version: "1.0.0", machine: "any", target: "x86_64-linux-gnu", ...values };
      const head = { session, challenge: controller.challenge, ...urls, ...header };
      queue.push({ manifests: [head, task].map(Object.entries), headers });
      return head.session;
    },
    /** Waits for the result of a session. */
    async resultOf(session) {
      const find = () => controller.results.find((request) => request.session === session);
      await expect.poll(find, { timeout: 100_000 }).toBeDefined();
      const { result, ...request } = find();
      const by = (field) =>
        Object.fromEntries(result.operations.map((operation) => [operation.name, operation[field]]));
      return { ...request, ...result, statuses: by("status"), logs: by("log") };
    },
  };
  controller.url = await listen(async (request, response) => {
    const body = await buffer(request);
    const kind = /\?([\w-]+)/.exec(request.url)?.[1];
    const status = controller.refusals[kind]?.shift() ?? 200;
    controller.history.push(`${kind} ${status}`);
    controller.logins.add(request.headers.authorization);
    if (status === 0) return request.socket.destroy();
    if (status !== 200) return response.writeHead(status).end("not now\n");
    if (kind === "build-result") controller.results.push(await parseResultRequest(body));
    if (kind === "upload") controller.uploads.push(await new Response(body, { headers: request.headers }).formData());
    if (kind !== "build-task") return response.end();
    controller.requests.push(parseTaskRequest(body));
    const { manifests = [[["session", ""]]], headers = {} } = queue.shift() ?? {};
    response.writeHead(200, headers).end(serializeManifestList(manifests));
  });
  return controller;
}

/** The real `brep agent`, with its state in `home`. */
export function startAgent(home, ...args) {
  const child = spawn(process.execPath, [MAIN, "agent", "--state-dir", home.at("state"), ...args], {
    stdio: ["ignore", "ignore", "pipe"],
  });
  const agent = {
    log: "",
    exit: once(child, "close").then(([code, signal]) => code ?? signal),
    stop(signal = "SIGTERM") {
      child.kill(signal);
      return agent.exit;
    },
    logs: (text) => expect.poll(() => agent.log, { timeout: 100_000 }).toContain(text),
  };
  child.stderr.setEncoding("utf8").on("data", (text) => {
    agent.log += text;
  });
  onTestFailed(() => console.error(agent.log));
  onTestFinished(async () => void (await agent.stop("SIGKILL")));
  return agent;
}
