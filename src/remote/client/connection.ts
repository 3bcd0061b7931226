import { readFileSync } from "node:fs";
import { STATUS_CODES } from "node:http";
import { json } from "node:stream/consumers";
import { messageOf } from "../../platform/errors/message.js";
import { UserError } from "../../platform/errors/user-error.js";
import { escapeControls } from "../../platform/log/sinks.js";
import { type HttpResponse, limited, type RequestOptions, request } from "../../platform/net/request.js";
import type { ClientSettings } from "./settings.js";

const MAX_ERROR_BYTES = 64 * 1024;

interface Address {
  /** A URL with no final slash. */
  readonly base: string;
  readonly socketPath?: string;
}

function addressOf(endpoint: string): Address {
  if (endpoint.startsWith("unix://")) {
    if (!endpoint.startsWith("unix:///"))
      throw new UserError(`endpoint ${endpoint} needs an absolute path: unix:///PATH`);
    return { base: "http://localhost", socketPath: endpoint.slice("unix://".length) };
  }
  if (!/^https?:\/\//.test(endpoint))
    throw new UserError(`endpoint ${endpoint} must start with http://, https:// or unix://`);
  if (!URL.canParse(endpoint)) throw new UserError(`endpoint ${endpoint} is not a valid URL`);
  return { base: new URL(endpoint).href.replace(/\/*([?#].*)?$/, "") };
}

async function reasonOf({ status, body }: HttpResponse): Promise<string> {
  // The body may be a proxy's error page instead of the server's JSON.
  const { error }: { error?: unknown } = Object(await json(limited(body, MAX_ERROR_BYTES)).catch(() => undefined));
  return typeof error === "string" ? error : (STATUS_CODES[status] ?? "");
}

export class ServerConnection {
  private readonly address: Address;

  constructor(private readonly settings: Pick<ClientSettings, "endpoint" | "token" | "caPath">) {
    this.address = addressOf(settings.endpoint);
  }

  get isLocal(): boolean {
    return this.address.socketPath !== undefined;
  }

  /** Resolves to the body of a successful response. */
  async send(path: string, options: RequestOptions): Promise<AsyncIterable<Buffer>> {
    const { endpoint, token, caPath } = this.settings;
    const { base, socketPath } = this.address;
    const response = await request(new URL(base + path), {
      ...options,
      headers: { ...options.headers, ...(token && { authorization: `Bearer ${token}` }) },
      ca: caPath ? readFileSync(caPath) : undefined,
      socketPath,
    }).catch((error: unknown) => {
      throw error instanceof UserError ? error : new UserError(`no answer from ${endpoint}: ${messageOf(error)}`);
    });
    const { status, via, body } = response;
    if (status === 200) return body;
    throw new UserError(`the server answered ${status}${via}: ${escapeControls(await reasonOf(response))}`);
  }
}
