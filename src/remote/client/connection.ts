import { once } from "node:events";
import { readFileSync } from "node:fs";
import type { ClientRequest, IncomingMessage, OutgoingHttpHeaders } from "node:http";
import type { RequestOptions } from "node:https";
import { urlToHttpOptions } from "node:url";
import { messageOf } from "../../errors/inspect.js";
import { UserError } from "../../errors/user-error.js";
import { escapeControls } from "../../log/sinks.js";
import type { ClientSettings } from "./settings.js";

const MAX_ERROR_BYTES = 64 * 1024;

function addressOf(endpoint: string): RequestOptions {
  if (endpoint.startsWith("unix://")) {
    if (!endpoint.startsWith("unix:///"))
      throw new UserError(`endpoint ${endpoint} needs an absolute path: unix:///PATH`);
    return { socketPath: endpoint.slice("unix://".length), path: "" };
  }
  if (!/^https?:\/\//.test(endpoint))
    throw new UserError(`endpoint ${endpoint} must start with http://, https:// or unix://`);
  if (!URL.canParse(endpoint)) throw new UserError(`endpoint ${endpoint} is not a valid URL`);
  const url = new URL(endpoint);
  return { ...urlToHttpOptions(url), path: url.pathname.replace(/\/+$/, "") };
}

async function reasonOf(response: IncomingMessage): Promise<string> {
  let body = "";
  try {
    for await (const text of response.setEncoding("utf8")) {
      body += text;
      if (body.length > MAX_ERROR_BYTES) break;
    }
    const { error }: { error?: unknown } = JSON.parse(body);
    if (typeof error === "string") return error;
  } catch {
    // A proxy answers in its own format.
  }
  return response.statusMessage ?? "";
}

export class Connection {
  private readonly address: RequestOptions;

  constructor(private readonly settings: Pick<ClientSettings, "endpoint" | "token" | "caPath">) {
    this.address = addressOf(settings.endpoint);
  }

  get isLocal(): boolean {
    return this.address.socketPath !== undefined;
  }

  async open(method: string, path: string, headers: OutgoingHttpHeaders = {}): Promise<ClientRequest> {
    const { token, caPath } = this.settings;
    const { request } = await (this.address.protocol === "https:" ? import("node:https") : import("node:http"));
    const opened = request({
      ...this.address,
      method,
      path: `${this.address.path}${path}`,
      headers: { ...headers, ...(token && { authorization: `Bearer ${token}` }) },
      ca: caPath && readFileSync(caPath),
      agent: false,
    });
    // Once the response has begun, it reports a broken connection itself.
    return opened.on("error", () => undefined).on("socket", (socket) => socket.setKeepAlive(true, 60_000));
  }

  /** Resolves to a successful response. */
  async response(request: ClientRequest): Promise<IncomingMessage> {
    let response: IncomingMessage;
    try {
      [response] = await once(request, "response");
    } catch (error) {
      if (error instanceof UserError) throw error;
      const cause = error instanceof AggregateError ? error.errors[0] : error;
      throw new UserError(`no answer from ${this.settings.endpoint}: ${messageOf(cause)}`);
    }
    if (response.statusCode === 200) return response;
    const reason = await reasonOf(response);
    request.destroy();
    throw new UserError(`the server answered ${response.statusCode}: ${escapeControls(reason)}`);
  }
}
