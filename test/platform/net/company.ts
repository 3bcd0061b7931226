import { once } from "node:events";
import fs from "node:fs";
import http from "node:http";
import https from "node:https";
import net from "node:net";
import tls from "node:tls";
import { onTestFinished, vi } from "vitest";
import { writeCertificate } from "../../support/certificate.js";
import { scratchDirectory } from "../../support/scratch.js";

/** Only the test's proxy knows this name. Its first label is too long for DNS, so no look-up leaves the machine. */
export const OUTSIDE = `${"x".repeat(64)}.outside.test`;
export const PASSWORD = "s3cret/p@ss";

async function listening(server) {
  const sockets = new Set();
  server.on("connection", (socket) => sockets.add(socket));
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => {
    for (const socket of sockets) socket.destroy();
    server.close();
  });
  return server.address().port;
}

function join(client, port) {
  const server = net.connect(port, "127.0.0.1").on("error", () => client.destroy());
  client.on("error", () => server.destroy());
  client.pipe(server).pipe(client);
}

/** A key and its certificate, which is in `file` too. */
export function identityOf(...hosts) {
  const directory = scratchDirectory();
  const cert = writeCertificate(directory, ...hosts);
  return { cert, key: fs.readFileSync(`${directory}/key.pem`), file: `${directory}/cert.pem` };
}

/** Puts TLS in front of a port on loopback, and resolves to the new port. */
export const behindTls = (port, { cert, key }) =>
  listening(tls.createServer({ cert, key }, (client) => join(client, port)));

/**
 * A proxy for CONNECT and plain HTTP that takes every host for 127.0.0.1. `seen` lists the requests that it passed on.
 * With `refusal` it answers all of them with that status, and with `identity` it speaks TLS itself.
 */
export async function startProxy({ login = true, refusal = 0, identity = undefined } = {}) {
  const seen = [];
  const wanted = login ? `Basic ${btoa(`staff:${PASSWORD}`)}` : undefined;
  const refusalOf = ({ headers }) => (headers["proxy-authorization"] === wanted ? refusal : 407);
  const server = identity ? https.createServer(identity) : http.createServer();
  server.on("request", (request, response) => {
    const status = refusalOf(request);
    // Like some real proxies, it quotes the request on its error page.
    if (status) return response.writeHead(status, { "content-type": "text/html" }).end(request.rawHeaders.join("\n"));
    seen.push(`${request.method} ${request.url}`);
    const { port, pathname, search } = new URL(request.url);
    const { "proxy-authorization": _, ...headers } = request.headers;
    const onward = http.request({
      host: "127.0.0.1",
      port,
      path: pathname + search,
      method: request.method,
      headers,
      agent: false,
    });
    onward.on("response", (reply) => reply.pipe(response.writeHead(reply.statusCode, reply.headers)));
    request.pipe(onward.on("error", () => response.destroy()));
  });
  server.on("connect", (request, client) => {
    const status = refusalOf(request);
    client.on("error", () => undefined);
    if (status) return client.end(`HTTP/1.1 ${status} No\r\nContent-Length: 0\r\n\r\n`);
    seen.push(`CONNECT ${request.url}`);
    client.write("HTTP/1.1 200 Connected\r\n\r\n");
    join(client, Number(request.url.split(":").at(-1)));
  });
  const origin = `${identity ? "https" : "http"}://127.0.0.1:${await listening(server)}`;
  const url = login ? origin.replace("//", `//staff:${encodeURIComponent(PASSWORD)}@`) : origin;
  return { origin, url, seen, stop: () => server.close() };
}

/** Sets variables for this process and its children until the test ends, and clears all other proxy variables. */
export function useVariables(variables) {
  for (const name of Object.keys(process.env)) if (/_proxy$/i.test(name)) vi.stubEnv(name, undefined);
  for (const [name, value] of Object.entries(variables)) vi.stubEnv(name, value);
  onTestFinished(() => void vi.unstubAllEnvs());
}

export async function useProxy(options = {}, variables = {}) {
  const proxy = await startProxy(options);
  useVariables({ HTTP_PROXY: proxy.url, HTTPS_PROXY: proxy.url, ...variables });
  return proxy;
}

/** Matches the proxy's password as written, percent-encoded or in a header. */
export const SECRET = new RegExp(`s3cret|${btoa(`staff:${PASSWORD}`).slice(0, 16)}`);
