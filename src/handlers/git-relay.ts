import { timingSafeEqual } from "node:crypto";
import { pipeline } from "node:stream/promises";
import { credentialsOf } from "../builds/tenants.js";
import { type Forges, RELAY_PATH } from "../forges/forges.js";
import type { Run } from "../forges/run.js";
import { asBuildDatabase } from "../forges/tables.js";
import { sha256 } from "../fsops/sha256.js";
import { messageOf } from "../platform/errors/message.js";
import { Refusal } from "../platform/errors/refusal.js";
import { readBody } from "../platform/http/body.js";
import { type Exchange, originOf } from "../platform/http/exchange.js";
import { send, TEXT_TYPE } from "../platform/http/reply.js";
import { joinCredentials } from "../platform/net/credentials.js";
import { basicAuthorization } from "../platform/net/location.js";
import { type HttpResponse, type RequestOptions, request } from "../platform/net/request.js";
import { ciAllowList } from "../sources/ci-fetcher.js";
import { askForDownloads, downloadOf, MEDIA_TYPE } from "../sources/lfs/objects.js";

const BODY_LIMIT = { maxSize: 10 * 1024 * 1024, tooLarge: "request size exceeds limit" };
const PASSED_HEADERS = ["git-protocol", "content-type", "content-encoding"];

/** The requests that reading a repository takes, each as `METHOD FORGE/REPOSITORY/ACTION`. */
const READS = [
  /^GET \/(?<forge>\w+)(?<path>(?:\/[\w.~%+-]+)+)(?<action>\/info\/refs\?service=git-upload-pack)$/,
  /^POST \/(?<forge>\w+)(?<path>(?:\/[\w.~%+-]+)+)(?<action>\/git-upload-pack|\/info\/lfs\/objects\/batch)$/,
  /^GET \/(?<forge>\w+)(?<path>(?:\/[\w.~%+-]+)+)(?<action>\/info\/lfs\/(?<oid>[0-9a-f]{64})\/(?<size>\d{1,15}))$/,
];

/** Finds the run whose pass the request has. A pass is good only while a build of its tenant is running. */
async function runOfPass(forges: Forges, { request, response }: Exchange): Promise<Run> {
  const pass = Buffer.from(/^Basic +(\S+)$/i.exec(request.headers.authorization ?? "")?.[1] ?? "", "base64").toString();
  const [tenant = ""] = pass.split(":");
  const database = asBuildDatabase(forges.database);
  const stored = await credentialsOf(database, tenant);
  const isRight = stored !== undefined && timingSafeEqual(Buffer.from(sha256(stored)), Buffer.from(sha256(pass)));
  const builds = database.selectFrom("builds").select("id").where("tenant", "=", tenant);
  const isRunning = isRight && (await builds.where("phase", "in", ["building", "forcing"]).limit(1).executeTakeFirst());
  const run = isRunning && (await forges.runOf(tenant));
  if (run) return run;
  response.setHeader("WWW-Authenticate", 'Basic realm="brep git relay"');
  throw new Refusal(401, "the pass of a running build is required");
}

/** The forge's own reply would hold its credentials, so each object is offered at an address of the relay. */
async function offerLfsObjects(exchange: Exchange, base: string): Promise<void> {
  const body = await readBody(exchange, BODY_LIMIT);
  let objects: object[];
  try {
    const batch: { operation: string; objects: { oid: string; size: number }[] } = JSON.parse(body.toString());
    if (batch.operation !== "download") throw new Error("only downloads are relayed");
    const header = { Authorization: exchange.request.headers.authorization };
    objects = batch.objects.map(({ oid, size }) => ({
      oid,
      size,
      actions: { download: { href: `${base}/info/lfs/${oid}/${size}`, header } },
    }));
  } catch (error) {
    throw new Refusal(400, `invalid Git LFS request: ${messageOf(error)}`);
  }
  send(exchange, 200, MEDIA_TYPE, JSON.stringify({ transfer: "basic", objects }));
}

async function requestGit(exchange: Exchange, url: URL, options: RequestOptions): Promise<HttpResponse> {
  const { method, headers: given } = exchange.request;
  const passed = Object.fromEntries(PASSED_HEADERS.map((name) => [name, given[name]]));
  const headers = { ...passed, "user-agent": "git/2 (brep-ts)", authorization: basicAuthorization(url) };
  const body = method === "POST" ? await readBody(exchange, BODY_LIMIT) : undefined;
  return request(url, { ...options, method, headers, body });
}

async function requestLfsObject(
  endpoint: URL,
  pointer: { oid: string; size: number },
  options: RequestOptions & Parameters<typeof askForDownloads>[0],
): Promise<HttpResponse> {
  const [object] = await askForDownloads(options, endpoint, [pointer]);
  const { url, headers } = downloadOf(endpoint, pointer.oid, object ?? {});
  return request(url, { ...options, headers });
}

/**
 * Lets an agent read a forge's private repository without the forge's credentials. `exchange.request.url` starts after
 * the relay's own path.
 */
export async function relayGit(forges: Forges, exchange: Exchange): Promise<void> {
  const { request: incoming, response, log } = exchange;
  const { config } = forges;
  const run = await runOfPass(forges, exchange);
  log.reference = run.tenant;
  const read = READS.map((pattern) => pattern.exec(`${incoming.method} ${incoming.url}`)?.groups).find(Boolean);
  if (read?.forge !== run.forge) throw new Refusal(403, "the relay only reads the repositories of the build's forge");
  const { path, action = "", oid, size } = read;
  const repository = new URL(run.event.repository.url).origin + path;

  const closed = new AbortController();
  response.on("close", () => closed.abort());
  const { signal } = closed;
  const unavailable = (error: unknown): never => {
    if (error instanceof Refusal) throw error;
    log.warning(`unable to relay ${repository}: ${messageOf(error)}`);
    throw new Refusal(502, "unable to read from the forge");
  };
  const access = await forges.accessOf(run, { log, signal }).catch(unavailable);
  const login = access.loginFor?.(repository);
  if (login === undefined) {
    // A relative submodule or prerequisite leads here. If it is public, the agent can read it from the forge itself.
    response.setHeader("Location", repository + action);
    return send(exchange, 307, TEXT_TYPE, "this repository is not relayed for the build\n");
  }
  if (action.endsWith("/batch"))
    return offerLfsObjects(
      exchange,
      `${originOf(exchange, config.host)}${config.root}${RELAY_PATH}${run.forge}${path}`,
    );

  const options = { allowList: ciAllowList(config, access.allowed), followRedirects: true, signal };
  const below = (rest: string): URL => new URL(joinCredentials(repository + rest, login));
  using reply = await (oid
    ? requestLfsObject(below("/info/lfs"), { oid, size: Number(size) }, options)
    : requestGit(exchange, below(action), options)
  ).catch(unavailable);
  if (reply.status !== 200) unavailable(`HTTP status ${reply.status}`);
  const type = reply.headers["content-type"] ?? "application/octet-stream";
  response.writeHead(200, { "Content-Type": type, "Cache-Control": "no-store" });
  await pipeline(reply.body, response).catch((error) => log.warning(`relaying was cut off: ${messageOf(error)}`));
}
