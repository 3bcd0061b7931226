import { once } from "node:events";
import { chmod, open } from "node:fs/promises";
import http from "node:http";
import type { Socket } from "node:net";
import path from "node:path";
import { messageOf } from "../../../../platform/errors/message.js";
import { Refusal } from "../../../../platform/errors/refusal.js";
import { firstCause } from "../../../../platform/net/connect.js";
import { LocationRefused } from "../../../../platform/net/location.js";
import { type ProxyRules, serveProxy, serveTunnel } from "./proxy.js";
import { type RegistryAccess, serveRegistry } from "./registry.js";

const MAX_CONNECTIONS = 128;
const MAX_NOTES = 20;

interface GatewayOptions {
  readonly registry: RegistryAccess;
  readonly network: ProxyRules;
  /** Is called once for each distinct refusal or failure, because few build tools show a proxy's error message. */
  readonly note: (text: string) => void;
}

function createServer({ registry, network, note }: GatewayOptions): http.Server {
  const noted = new Set<string>();
  function explain(error: unknown): { status: number; message: string } {
    const isRefused = error instanceof Refusal || error instanceof LocationRefused;
    const cause = messageOf(firstCause(error)).slice(0, 300);
    const message = isRefused ? cause : `cannot connect: ${cause}`;
    if (!noted.has(message) && noted.size < MAX_NOTES) {
      noted.add(message);
      note(message);
    }
    return { status: isRefused ? 403 : 502, message };
  }

  const server = http.createServer({ requestTimeout: 0 }, (request, response) => {
    const isForRegistry = request.url?.startsWith("/");
    const served = isForRegistry ? serveRegistry(request, response, registry) : serveProxy(request, response, network);
    served.catch((error) => {
      if (response.headersSent || request.socket.destroyed) return void response.destroy();
      const { status, message } = explain(error);
      const errors = [{ code: status === 403 ? "DENIED" : "UNAVAILABLE", message }];
      response.writeHead(status, { "Content-Type": "application/json" }).end(JSON.stringify({ errors }));
    });
  });
  return server.on("connect", (request, client, head) => {
    client.on("error", () => undefined);
    serveTunnel(request, client, head, network).catch((error) => {
      if (client.destroyed) return;
      const { status } = explain(error);
      client.end(`HTTP/1.1 ${status} ${http.STATUS_CODES[status]}\r\nContent-Length: 0\r\n\r\n`, () =>
        client.destroy(),
      );
    });
  });
}

/** Serves the image registry and an HTTP proxy on a Unix socket at `file`. A builder has no other network access. */
export async function openGateway(file: string, options: GatewayOptions): Promise<AsyncDisposable> {
  const server = createServer(options);
  const connections = new Set<Socket>();
  server.maxConnections = MAX_CONNECTIONS;
  server.on("connection", (socket) => {
    connections.add(socket.once("close", () => connections.delete(socket)));
  });
  // A socket's path may have only 107 bytes, so it is named through its directory's descriptor.
  const directory = await open(path.dirname(file));
  const close = async (): Promise<void> => {
    for (const socket of connections) socket.destroy();
    await new Promise((resolve) => server.close(resolve));
    await directory.close();
  };
  try {
    await once(server.listen(`/proc/self/fd/${directory.fd}/${path.basename(file)}`), "listening");
    await chmod(file, 0o666);
  } catch (error) {
    await close();
    throw error;
  }
  return { [Symbol.asyncDispose]: close };
}
