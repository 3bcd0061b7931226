import { once } from "node:events";
import { readFileSync } from "node:fs";
import http, { type IncomingMessage, type ServerResponse } from "node:http";
import type { Server as HttpsServer } from "node:https";
import type { AddressInfo } from "node:net";
import type { Duplex } from "node:stream";
import type { Express } from "express";
import type { Config } from "../config/config.js";
import type { ListenAddress } from "../config/value-types.js";
import { hasCode, messageOf } from "../errors/inspect.js";
import { UserError } from "../errors/user-error.js";
import { deferContinue } from "../http/body.js";
import { type ClientError, replyToBadRequest } from "./bad-request.js";

/** Node's five minutes would cut a slow upload that is moving. This only ends one that drips for ever. */
const REQUEST_TIMEOUT_MILLISECONDS = 24 * 60 * 60 * 1000;
/** Longer than a proxy keeps its idle connections, so that it never sends into one that is closing. */
const KEEP_ALIVE_MILLISECONDS = 75_000;

export function readTlsFiles(config: Config): { cert: Buffer; key: Buffer } | undefined {
  const [certificate, key] = [config["tls-certificate"], config["tls-key"]];
  if (certificate === undefined || key === undefined) return undefined;
  return { cert: readFileSync(certificate), key: readFileSync(key) };
}

/** Express changes the prototype of each request and response, which slows all of `node:http`, unless they have it. */
function classesFor(app: Express): http.ServerOptions {
  class AppRequest extends http.IncomingMessage {}
  class AppResponse extends http.ServerResponse {}
  Object.assign(app, {
    request: Object.setPrototypeOf(AppRequest.prototype, app.request),
    response: Object.setPrototypeOf(AppResponse.prototype, app.response),
  });
  return { IncomingMessage: AppRequest, ServerResponse: AppResponse as typeof http.ServerResponse };
}

/** The socket that a server listens on, and the requests that run on it. */
export class Listener {
  private readonly running = new Set<ServerResponse>();
  private isDraining = false;

  private constructor(
    private readonly server: http.Server | HttpsServer,
    private readonly config: Config,
    app: Express,
  ) {
    const serve = (request: IncomingMessage, response: ServerResponse): void => {
      this.watch(request, response);
      app(request, response);
    };
    server.setTimeout(Math.min(config["client-idle-timeout"] * 1000, REQUEST_TIMEOUT_MILLISECONDS));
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

  static async open(app: Express, config: Config, { host, port }: ListenAddress): Promise<Listener> {
    const options = {
      ...classesFor(app),
      requestTimeout: REQUEST_TIMEOUT_MILLISECONDS,
      headersTimeout: 60_000,
      keepAliveTimeout: KEEP_ALIVE_MILLISECONDS,
    };
    const tls = readTlsFiles(config);
    const server = tls ? (await import("node:https")).createServer({ ...options, ...tls }) : http.createServer(options);
    const listener = new Listener(server, config, app);
    try {
      await once(server.listen(port, host), "listening");
    } catch (error) {
      const cause = hasCode(error, "EADDRINUSE") ? "the port is already in use" : messageOf(error);
      throw new UserError(`unable to listen on ${host}:${port}: ${cause}`);
    }
    return listener;
  }

  get url(): string {
    const { address, port } = this.server.address() as AddressInfo;
    const scheme = "setSecureContext" in this.server ? "https" : "http";
    return `${scheme}://${address.includes(":") ? `[${address}]` : address}:${port}${this.config.root}`;
  }

  /** Reads the certificate and key again, as after their renewal. */
  reloadTls(): void {
    const tls = readTlsFiles(this.config);
    if (tls && "setSecureContext" in this.server) this.server.setSecureContext(tls);
  }

  /** Takes no more requests, and resolves when the running ones have ended. */
  async drain(): Promise<void> {
    this.isDraining = true;
    for (const response of this.running) response.shouldKeepAlive = false;
    this.server.close();
    while (this.running.size > 0) {
      await Promise.all([...this.running].map((response) => new Promise((resolve) => response.once("close", resolve))));
    }
  }

  /** Cuts every connection. */
  close(): void {
    this.server.close();
    this.server.closeAllConnections();
  }

  private watch(request: IncomingMessage, response: ServerResponse): void {
    // A pipelined request's turn may never come, and then its response never closes.
    if (!response.socket) return void response.once("socket", () => this.watch(request, response));
    if (this.isDraining) response.shouldKeepAlive = false;
    this.running.add(response);
    response.on("close", () => this.running.delete(response));
    // Silence is the client's fault only if it owes us a body that nothing is reading, or has not read our reply.
    response.on("timeout", () => {
      const owesBody = !request.complete && response.headersSent;
      if (owesBody || (response.socket?.writableLength ?? 0) > 0) response.destroy();
    });
  }
}
