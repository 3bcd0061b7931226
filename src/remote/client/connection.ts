import { readFileSync } from "node:fs";
import { STATUS_CODES } from "node:http";
import { messageOf } from "../../platform/errors/message.js";
import { UserError } from "../../platform/errors/user-error.js";
import { escapeControls } from "../../platform/log/sinks.js";
import type { ClientSettings } from "./settings.js";
import { type ClientRequest, overNetwork, overSocket, type ServerReply } from "./transport.js";

const MAX_ERROR_BYTES = 64 * 1024;

/** `base` is a URL with no final slash. */
type Address = { readonly base: string } | { readonly socketPath: string };

function addressOf(endpoint: string): Address {
  if (endpoint.startsWith("unix://")) {
    if (!endpoint.startsWith("unix:///"))
      throw new UserError(`endpoint ${endpoint} needs an absolute path: unix:///PATH`);
    return { socketPath: endpoint.slice("unix://".length) };
  }
  if (!/^https?:\/\//.test(endpoint))
    throw new UserError(`endpoint ${endpoint} must start with http://, https:// or unix://`);
  if (!URL.canParse(endpoint)) throw new UserError(`endpoint ${endpoint} is not a valid URL`);
  return { base: new URL(endpoint).href.replace(/\/*([?#].*)?$/, "") };
}

async function reasonOf({ status, body }: ServerReply): Promise<string> {
  let bytes = Buffer.alloc(0);
  try {
    for await (const chunk of body) {
      bytes = Buffer.concat([bytes, chunk]);
      if (bytes.length > MAX_ERROR_BYTES) break;
    }
    const { error } = JSON.parse(bytes.toString());
    if (typeof error === "string") return error;
  } catch {
    // The body may be a proxy's error page instead of the server's JSON.
  }
  return STATUS_CODES[status] ?? "";
}

export class ServerConnection {
  private readonly address: Address;

  constructor(private readonly settings: Pick<ClientSettings, "endpoint" | "token" | "caPath">) {
    this.address = addressOf(settings.endpoint);
  }

  get isLocal(): boolean {
    return "socketPath" in this.address;
  }

  /** Resolves to the body of a successful response. */
  async send(path: string, options: ClientRequest): Promise<AsyncIterable<Buffer>> {
    const { endpoint, token, caPath } = this.settings;
    const { address } = this;
    const request = { ...options, headers: { ...options.headers, ...(token && { authorization: `Bearer ${token}` }) } };
    const sent =
      "socketPath" in address
        ? overSocket(address.socketPath, path, request)
        : overNetwork(new URL(address.base + path), request, caPath ? readFileSync(caPath) : undefined);
    const response = await sent.catch((error: unknown) => {
      throw error instanceof UserError ? error : new UserError(`no answer from ${endpoint}: ${messageOf(error)}`);
    });
    const { status, via, body } = response;
    if (status === 200) return body;
    throw new UserError(`the server answered ${status}${via}: ${escapeControls(await reasonOf(response))}`);
  }
}
