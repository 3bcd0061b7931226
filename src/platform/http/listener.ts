import { once } from "node:events";
import fs from "node:fs";
import http, { type IncomingMessage, type RequestListener, type ServerResponse } from "node:http";
import https from "node:https";
import net from "node:net";
import path from "node:path";
import type { Duplex } from "node:stream";
import { hasCode } from "../../fsops/system-error.js";
import { messageOf } from "../errors/message.js";
import { UserError } from "../errors/user-error.js";
import { type ClientError, replyToBadRequest } from "./bad-request.js";
import { deferContinue } from "./body.js";

const SERVER_OPTIONS = {
  // Node's default of five minutes would cut off a slow upload that is still making progress.
  requestTimeout: 24 * 60 * 60 * 1000,
  headersTimeout: 60_000,
  // Proxies usually keep idle connections for 60 seconds. Ours last longer, so a proxy never uses one that is closing.
  keepAliveTimeout: 75_000,
  // TCP keep-alive probes detect a client that disappeared while it waited for a reply.
  keepAlive: true,
  keepAliveInitialDelay: 60_000,
};

export interface TlsFiles {
  /** PEM files that are joined into one chain, starting with the server's own certificate. */
  readonly certificates: readonly string[];
  readonly key: string;
}

export interface PortSettings {
  readonly host: string;
  readonly port: number;
  /** The option that sets the address. The error for a port that is in use tells the operator to change it. */
  readonly optionName: string;
  readonly tls?: TlsFiles | undefined;
  /** A client that neither sends nor reads for this long is disconnected. */
  readonly idleSeconds: number;
}

export interface SocketSettings extends Pick<PortSettings, "idleSeconds"> {
  readonly path: string;
  readonly gid: number | undefined;
  readonly mode: number;
}

export function readTlsFiles({ certificates, key }: TlsFiles): { cert: string; key: Buffer } {
  return { cert: certificates.map((file) => fs.readFileSync(file, "utf8")).join("\n"), key: fs.readFileSync(key) };
}

function createHttpsServer(tls: TlsFiles): https.Server {
  try {
    return https.createServer({ ...SERVER_OPTIONS, ...readTlsFiles(tls) });
  } catch (error) {
    throw new UserError(`unable to use the certificate ${tls.certificates[0]} and key ${tls.key}: ${messageOf(error)}`);
  }
}

/** Removes the socket file that a killed server left behind. Throws if the path holds anything else. */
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

const interruptions = new WeakMap<ServerResponse, AbortController>();

function interruptionOf(response: ServerResponse): AbortController {
  const interruption = interruptions.get(response) ?? new AbortController();
  interruptions.set(response, interruption);
  return interruption;
}

/** For a request that only waits: a signal that aborts when its client has gone or the server starts to stop. */
export function endOfWaiting(response: ServerResponse): AbortSignal {
  const interruption = interruptionOf(response);
  if (response.closed) interruption.abort();
  else response.once("close", () => interruption.abort());
  return interruption.signal;
}

function windUp(response: ServerResponse): void {
  response.shouldKeepAlive = false;
  interruptionOf(response).abort();
}

const hostAndPort = (host: string, port: number): string => `${net.isIPv6(host) ? `[${host}]` : host}:${port}`;

/** An HTTP server on a TCP port or a Unix socket. It tracks its running requests, so that it can stop gracefully. */
export class Listener {
  private readonly running = new Set<ServerResponse>();
  private isDraining = false;

  private constructor(
    private readonly server: http.Server | https.Server,
    handler: RequestListener,
    private readonly settings: Pick<PortSettings, "idleSeconds" | "tls">,
  ) {
    const serve = (request: IncomingMessage, response: ServerResponse): void => {
      this.track(request, response);
      handler(request, response);
    };
    server.setTimeout(Math.min(settings.idleSeconds * 1000, SERVER_OPTIONS.requestTimeout));
    server.on("request", serve).on("checkContinue", (request: IncomingMessage, response: ServerResponse) => {
      deferContinue(request);
      serve(request, response);
    });
    server.on("clientError", (error: ClientError, socket: Duplex) => {
      const reply = socket.writable ? replyToBadRequest(error) : undefined;
      if (reply && ![...this.running].some((each) => each.socket === socket && each.headersSent)) socket.write(reply);
      socket.destroy();
    });
  }

  static async onPort(handler: RequestListener, settings: PortSettings): Promise<Listener> {
    const { host, port, tls, optionName } = settings;
    const server = tls ? createHttpsServer(tls) : http.createServer(SERVER_OPTIONS);
    const listener = new Listener(server, handler, settings);
    try {
      await once(server.listen(port, host), "listening");
    } catch (error) {
      const cause = hasCode(error, "EADDRINUSE")
        ? `the port is already in use; choose another with ${optionName}`
        : messageOf(error);
      throw new UserError(`unable to listen on ${hostAndPort(host, port)}: ${cause}`);
    }
    return listener;
  }

  static async onSocket(handler: RequestListener, settings: SocketSettings): Promise<Listener> {
    const server = http.createServer(SERVER_OPTIONS);
    const listener = new Listener(server, handler, settings);
    try {
      fs.mkdirSync(path.dirname(settings.path), { recursive: true });
      await removeStaleSocket(settings.path);
      // The umask keeps other users out until the socket has its group. `listen` creates the file before it returns.
      const mask = process.umask(0o177);
      server.listen(settings.path);
      process.umask(mask);
      await once(server, "listening");
      fs.chownSync(settings.path, -1, settings.gid ?? -1);
      fs.chmodSync(settings.path, settings.mode);
    } catch (error) {
      server.close();
      throw new UserError(`unable to listen on ${settings.path}: ${messageOf(error)}`);
    }
    return listener;
  }

  /** Such as `https://127.0.0.1:8080` or `unix:///run/builds.sock`. */
  get url(): string {
    const bound = this.server.address() as net.AddressInfo | string;
    if (typeof bound === "string") return `unix://${bound}`;
    return `${this.settings.tls ? "https" : "http"}://${hostAndPort(bound.address, bound.port)}`;
  }

  /** Reads the certificate and key again, so that a renewed certificate needs no restart. */
  reloadTls(): void {
    const { tls } = this.settings;
    if (tls && this.server instanceof https.Server) this.server.setSecureContext(readTlsFiles(tls));
  }

  /** Stops accepting connections, and resolves when the running requests have ended. */
  async drain(): Promise<void> {
    this.isDraining = true;
    for (const response of this.running) windUp(response);
    this.server.close();
    while (this.running.size > 0) {
      await Promise.all([...this.running].map((response) => new Promise((resolve) => response.once("close", resolve))));
    }
  }

  /** Closes every connection at once, including those with a running request. */
  close(): void {
    this.server.close();
    this.server.closeAllConnections();
  }

  private track(request: IncomingMessage, response: ServerResponse): void {
    // A pipelined request counts only once it has the socket: if the client leaves earlier, its response never closes.
    if (!response.socket) return void response.once("socket", () => this.track(request, response));
    if (this.isDraining) windUp(response);
    this.running.add(response);
    response.on("close", () => this.running.delete(response));
    // A connection is also idle while the server works, and that must not end it. It is closed only if the client has
    // stopped reading the reply, or has stopped sending a body that was already answered.
    response.on("timeout", () => {
      const owesBody = !request.complete && response.headersSent;
      if (owesBody || (response.socket?.writableLength ?? 0) > 0) response.destroy();
    });
  }
}
