import { setTimeout as sleep } from "node:timers/promises";
import { expect } from "vitest";
import { parseTaskResponse } from "../../src/build2/protocol/task.js";
import { parseManifest } from "../../src/manifest/parse.js";
import { archiveOf, FILE } from "../repository/bindist/uploads.js";
import { packageOf } from "../repository/support.js";
import { keyOf, resultRequest, taskRequest } from "../support/builds.js";
import { sha256 } from "../support/requests.js";
import { formOf } from "../support/site.js";

/** A request that has had no answer, or none but "try again", for this long is blocked. */
export const BLOCKED_SECONDS = 300;
/** On a slow machine the agents fall behind, so no work is added while this many builds wait. */
const MOST_WAITING_BUILDS = 12;
/** The packages of the repository that CI requests name. */
export const CI_PACKAGES = ["libtide", "libwave"];
const INDEX = "1/packages.manifest";

/** The site's users. Each function does one piece of work, and writes what was acknowledged into the ledger. */
export function clientsOf({ cluster, ledger, pacer, random, ciRepository }) {
  const published = [];
  let packages = 0;
  /** Builds as `TENANT/NAME`. There are two sets because a build can end before its request is acknowledged. */
  const [queued, ended] = [new Set(), new Set()];
  const isBehind = () => [...queued].filter((build) => !ended.has(build)).length >= MOST_WAITING_BUILDS;

  /** Asks either server once. The status is 0 if the connection fails. */
  function send(target, body = undefined) {
    const index = Math.floor(random() * cluster.servers.length);
    const ask = () => sendTo(cluster.servers[index], target, body);
    return body ? pacer.pace(target.split("?")[1], index, ask) : ask();
  }

  async function sendTo({ url }, target, body) {
    const headers = typeof body === "string" ? { "content-type": "text/manifest" } : {};
    const signal = AbortSignal.timeout(BLOCKED_SECONDS * 1000);
    try {
      const reply = await fetch(new URL(target, url), { method: body ? "POST" : "GET", body, headers, signal });
      return { status: reply.status, text: await reply.text() };
    } catch (error) {
      if (signal.aborted) throw new Error(`${target} got no answer`, { cause: error });
      return { status: 0, text: "" };
    }
  }

  /** Repeats a request until it has a final answer, as a careful client does. */
  async function insist(target, body, isFinal = async (_reply) => true) {
    for (const deadline = Date.now() + BLOCKED_SECONDS * 1000; ; await sleep(100 + random() * 400)) {
      const reply = await send(target, body);
      if (reply.status > 0 && reply.status < 500 && (await isFinal(reply))) return reply;
      if (Date.now() > deadline) throw new Error(`${target} stays blocked: ${reply.status} ${reply.text}`);
      ledger.count("repeated requests");
    }
  }

  const referenceOf = ({ text }) => new Map(parseManifest(text)).get("reference");

  async function publish() {
    if (isBehind()) return;
    const name = `libsoak${++packages}`;
    const padding = Array.from({ length: 1 + random() * 500 }, (_, line) => sha256(`${name} ${line}`)).join("\n");
    const { file, bytes, sha256sum } = await packageOf(`${name}/1.0.0`, "", { padding });
    const url = `1/${name}/${file}`;
    // After a lost reply, "duplicate" is right if the package is there, or until the first attempt has been recovered.
    const isFinal = async ({ status }) => status !== 422 || (await send(INDEX)).text.includes(sha256sum);
    const reply = await insist("?submit", formOf({ archive: new File([bytes], file), sha256sum }), isFinal);
    expect(reply.text).toMatch(/package is published|duplicate submission/);
    ledger.acknowledge("publishes", { of: name, url, sha256sum }, { of: name, url: INDEX, includes: sha256sum });
    published.push({ name, sha256sum });
    queued.add(`/${name}`);
  }

  async function remove() {
    const [release] = published.splice(Math.floor(random() * published.length), 1);
    if (!release) return;
    ledger.removals.add(release.name);
    ended.add(`/${release.name}`);
    const hadFault = cluster.watchFaults();
    const { exitCode, stderr } = await cluster.brep("repo", "remove", `${release.name}/1.0.0`);
    if (exitCode === 0) ledger.acknowledge("removals", { url: INDEX, excludes: release.sha256sum });
    else if (!hadFault() && !stderr.includes("the repository is busy")) throw new Error(`remove failed: ${stderr}`);
  }

  const tenants = [];
  async function requestCi() {
    if (isBehind()) return;
    const reply = await insist("?ci", formOf({ repository: ciRepository }));
    expect(reply.text).toContain("CI request is queued");
    const tenant = referenceOf(reply);
    ledger.acknowledge("CI requests", { url: `@${tenant}/-/api/status`, includes: `"total":${CI_PACKAGES.length},` });
    tenants.push(tenant);
    for (const name of CI_PACKAGES) queued.add(`${tenant}/${name}`);
  }

  /** Takes a task, uploads binaries twice (so that the second replaces the first) and a log, and sends the result. */
  async function build() {
    const asked = Date.now();
    const offer = await insist("?build-task", taskRequest());
    expect(offer.status, offer.text).toBe(200);
    const taken = parseTaskResponse(offer.text);
    if (!taken) return sleep(1000);
    const { tenant, name, version } = keyOf(taken);
    const [base, folder] = tenant ? [`@${tenant}/`, `${tenant}/`] : ["", ""];
    // A task may be handed out twice, so all that is sent depends only on the build.
    const content = `${sha256(tenant + name)} is built\n`;

    async function upload(type, bytes) {
      const fields = { session: taken.session, instance: "archive", sha256sum: sha256(bytes) };
      const reply = await insist(`${base}?upload=${type}`, formOf({ ...fields, archive: new File([bytes], "a.tar") }));
      expect([200, 410], reply.text).toContain(reply.status);
      return reply.status === 200 && referenceOf(reply);
    }
    const binary = content.repeat(200);
    const url = `-/bindist/${folder}archive/debian12/${name}/${name}/${version}/x86_64-default/${FILE}`;
    for (let round = 0; round < 2; round++) {
      if (await upload("bindist", await archiveOf({ files: { [FILE]: binary } }))) {
        ledger.acknowledge("uploads", { url, sha256sum: sha256(binary) });
      }
    }
    const kept = await upload("logs", content);
    if (kept) ledger.acknowledge("uploads", { file: `upload-data-logs/${kept}/a.tar`, sha256sum: sha256(content) });

    const result = resultRequest(taken, "success", { "update-status": "success", "update-log": content });
    const reply = await insist(`${base}?build-result`, result);
    expect(reply.status, reply.text).toBe(200);
    ended.add(`${tenant}/${name}`);
    // The protocol answers 200 to a late result too, and drops it.
    if (Date.now() - asked >= cluster.resultSeconds * 1000) return;
    const log = `${base}${name}/${version}/log/x86_64-linux-gnu/linux/default/public/0.17.0/update`;
    ledger.acknowledge("results", { of: name, url: log, includes: content.trim() });
  }

  const finishedTenants = new Set();
  /** Resolves to the tenants that have unfinished builds. The published packages are the tenant with no id. */
  async function unfinished() {
    const waiting = [];
    for (const base of ["", ...tenants.map((tenant) => `@${tenant}/`)].filter((each) => !finishedTenants.has(each))) {
      const { finished, total } = JSON.parse((await insist(`${base}-/api/status`)).text);
      const expected = base === "" ? (await insist(INDEX)).text.match(/^name: /gm)?.length : CI_PACKAGES.length;
      if (total !== (expected ?? 0) || (total > 0 && !finished)) waiting.push({ base, total, expected });
      else finishedTenants.add(base);
    }
    return waiting;
  }

  return { publish, remove, requestCi, build, unfinished };
}
