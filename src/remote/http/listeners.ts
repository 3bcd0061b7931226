import { once } from "node:events";
import fs from "node:fs";
import http from "node:http";
import https from "node:https";
import net from "node:net";
import path from "node:path";
import { hasCode, messageOf } from "../../errors/inspect.js";
import { UserError } from "../../errors/user-error.js";
import { deferContinue } from "../../http/body.js";
import { findGroupId } from "../accounts.js";
import type { ServerConfig } from "../config/server.js";

type Service = ServerConfig["service"];

export interface Listener {
  /** As `build-cli` spells it. */
  readonly endpoint: string;
  readonly server: http.Server;
}

// An upload may take as long as it needs while it moves. Keep-alive probes find a client that vanished in a silent build.
const SERVER_OPTIONS = { requestTimeout: 0, headersTimeout: 60_000, keepAlive: true, keepAliveInitialDelay: 60_000 };

function serve<Server extends http.Server>(server: Server, handler: http.RequestListener): Server {
  return server.on("request", handler).on("checkContinue", (request, response) => {
    deferContinue(request);
    handler(request, response);
  });
}

/** A killed server leaves its socket behind. Anything else at that path is not ours to remove. */
async function removeStaleSocket(file: string): Promise<void> {
  const status = fs.lstatSync(file, { throwIfNoEntry: false });
  if (!status) return;
  if (!status.isSocket()) throw new Error("it exists and is not a socket");
  const probe = net.connect(file);
  try {
    await once(probe, "connect");
    throw new Error("another server listens there");
  } catch (error) {
    if (!hasCode(error, "ECONNREFUSED")) throw error;
    fs.unlinkSync(file);
  } finally {
    probe.destroy();
  }
}

export async function listenOnSocket(settings: Service["socket"], handler: http.RequestListener): Promise<Listener> {
  const gid = settings.group === undefined ? -1 : await findGroupId(settings.group, "service.socket.group");
  const server = serve(http.createServer(SERVER_OPTIONS), handler);
  try {
    fs.mkdirSync(path.dirname(settings.path), { recursive: true });
    await removeStaleSocket(settings.path);
    // No one else may connect before the group is right. `listen` creates the file before it returns.
    const mask = process.umask(0o177);
    server.listen(settings.path);
    process.umask(mask);
    await once(server, "listening");
    fs.chownSync(settings.path, -1, gid);
    fs.chmodSync(settings.path, settings.mode);
  } catch (error) {
    server.close();
    throw new UserError(`unable to listen on ${settings.path}: ${messageOf(error)}`);
  }
  return { endpoint: `unix://${settings.path}`, server };
}

function createTlsServer({ cert_path = "", key_path = "", ca_path }: Service["http"]["tls"]): http.Server {
  try {
    const chain = [cert_path, ...(ca_path ? [ca_path] : [])].map((file) => fs.readFileSync(file, "utf8"));
    return https.createServer({ ...SERVER_OPTIONS, cert: chain.join("\n"), key: fs.readFileSync(key_path) });
  } catch (error) {
    throw new UserError(`service.http.tls: unable to use the certificate and key: ${messageOf(error)}`);
  }
}

export async function listenOnTcp(settings: Service["http"], handler: http.RequestListener): Promise<Listener> {
  const { listen_addr, tls } = settings;
  const server = serve(tls.enabled ? createTlsServer(tls) : http.createServer(SERVER_OPTIONS), handler);
  const host = net.isIPv6(listen_addr.host) ? `[${listen_addr.host}]` : listen_addr.host;
  try {
    await once(server.listen(listen_addr), "listening");
  } catch (error) {
    throw new UserError(`unable to listen on ${host}:${listen_addr.port}: ${messageOf(error)}`);
  }
  const { port } = server.address() as net.AddressInfo;
  return { endpoint: `${tls.enabled ? "https" : "http"}://${host}:${port}`, server };
}
