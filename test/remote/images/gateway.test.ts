import { once } from "node:events";
import { connect } from "node:net";
import { text } from "node:stream/consumers";
import fc from "fast-check";
import { decodeJwt } from "jose";
import { expect, onTestFinished, test } from "vitest";
import { AllowList } from "../../../src/platform/net/allow-list.js";
import { openGateway } from "../../../src/remote/apis/images/gateway/gateway.js";
import { Redactor } from "../../../src/remote/apis/images/redactor.js";
import { TokenIssuer } from "../../../src/remote/apis/images/tokens.js";
import { OUTSIDE, SECRET, useProxy } from "../../platform/net/company.js";
import { serve } from "../../platform/net/serve.js";
import { needs } from "../../support/needs.js";
import { scratchDirectory } from "../../support/scratch.js";
import { ask } from "../support.js";
import { makeTokenKey } from "./support.js";

async function startGateway({ issuer = undefined, egress = [] } = {}) {
  const registry = await serve((_, response) =>
    response.writeHead(202, { location: "https://outer.example/v2/own/blobs/uploads/1?a=b" }).end(),
  );
  const socket = `${scratchDirectory()}/gateway`;
  const url = new URL(registry.url);
  const gateway = await openGateway(socket, {
    registry: {
      url,
      issuer,
      buildId: "1",
      mayPull: async (name) => ["own", "base"].includes(name),
      mayPush: (name) => name === "own",
    },
    network: { pullFrom: new AllowList([]), egress: [new AllowList([...egress, registry.host])], registry: url },
    note: () => undefined,
  });
  onTestFinished(() => gateway[Symbol.asyncDispose]());
  async function tunnel(host) {
    const client = connect(socket);
    await once(client, "connect");
    client.write(`CONNECT ${host} HTTP/1.1\r\nHost: ${host}\r\n\r\nGET / HTTP/1.0\r\n\r\n`);
    return text(client);
  }
  return { registry, tunnel, send: (method, target, options = {}) => ask(`unix://${socket}`, method, target, options) };
}

test("each registry request gets a short-lived token for its own repositories only", async (context) => {
  needs(context, "openssl");
  const issuer = new TokenIssuer({
    ...makeTokenKey(scratchDirectory(), ["rsa:2048"]),
    issuer: "brep",
    service: "registry",
  });
  const { registry, send } = await startGateway({ issuer });
  expect((await send("POST", "/v2/own/blobs/uploads/?mount=x&from=base&from=other")).headers.location).toBe(
    "/v2/own/blobs/uploads/1?a=b",
  );
  await send("POST", "/v2/own/blobs/uploads/?mount=x&from=other");
  expect(registry.requests.map(({ url }) => url)).toEqual([
    "/v2/own/blobs/uploads/?mount=x&from=base",
    "/v2/own/blobs/uploads/",
  ]);
  const { sub, iat, exp, access } = decodeJwt(registry.requests[0].headers.authorization.slice("Bearer ".length));
  expect(exp - iat).toBeLessThanOrEqual(301);
  expect([sub, ...access.map(({ name, actions }) => `${name}:${actions}`)]).toEqual([
    "build-1",
    "own:pull,push",
    "base:pull",
  ]);
});

test.for([
  ["GET", "/v2/_catalog"],
  ["GET", "/v2/other/manifests/latest"],
  ["GET", "/v2/own/../other/tags/list"],
  ["GET", "/v2/own/manifests/..%2f..%2fother%2fmanifests%2flatest"],
  ["PUT", "/v2/base/manifests/latest"],
  ["POST", "/v2/base/blobs/uploads/"],
  ["DELETE", "/v2/own/manifests/latest"],
  ["POST", "/v2/own/blobs/uploads/", new URLSearchParams({ from: "other" })],
])("%s %s does not reach the registry", async ([method, target, body]) => {
  const { registry, send } = await startGateway();
  expect((await send(method, target, { body })).status).toBe(403);
  expect(registry.requests).toEqual([]);
});

test("the proxy tunnels to listed hosts only, and never to the registry", async () => {
  const [listed, unlisted] = await Promise.all([1, 2].map(() => serve((_, response) => response.end("through"))));
  const { registry, tunnel, send } = await startGateway({ egress: [listed.host] });
  expect(await tunnel(listed.host)).toMatch(/^HTTP\/1.1 200.*through$/s);
  for (const { host, url, requests } of [unlisted, registry]) {
    expect(await tunnel(host)).toMatch(/^HTTP\/1.1 403/);
    expect((await send("GET", `${url}/v2/`)).status).toBe(403);
    expect(requests).toEqual([]);
  }
});

test("a build goes on through the company's proxy, and does not learn its credentials", async () => {
  const { port } = await serve(async (request, response) => response.end(`got ${await text(request)}`));
  const { send, tunnel } = await startGateway({ egress: [OUTSIDE] });
  const url = `http://${OUTSIDE}:${port}/`;
  const proxy = await useProxy();
  expect((await send("POST", url, { body: "this" })).text).toBe("got this");
  expect(await tunnel(`${OUTSIDE}:${port}`)).toMatch(/^HTTP\/1.1 200.*got $/s);
  expect((await send("TRACE", url)).status).toBe(403);
  expect(proxy.seen).toEqual([`POST ${url}`, `CONNECT ${OUTSIDE}:${port}`]);

  const refusing = await useProxy({ refusal: 403 });
  const refused = await send("GET", url);
  expect(refused).toMatchObject({ status: 403, text: expect.stringContaining(refusing.origin) });
  expect(refused.text).not.toMatch(SECRET);
  refusing.stop();
  expect(await send("POST", url, { body: "this" })).toMatchObject({ status: 502 });
});

test("secrets are masked wherever the output is split", () => {
  const key = "-----BEGIN KEY-----\nfirst line of it\n{\n";
  const output = Buffer.from("a pässword, pä ss, pässword.2\n  first line of it\r\n{ päss");
  fc.assert(
    fc.property(fc.array(fc.nat(output.length)), (cuts) => {
      const redactor = new Redactor(["pässword\n", "pässword.2", key, ""]);
      const ends = [...cuts.sort((a, b) => a - b), output.length];
      const shown = ends.map((end, index) => redactor.push(output.subarray(ends[index - 1] ?? 0, end)));
      expect(String(Buffer.concat([...shown, redactor.end()]))).toBe("a ***, pä ss, ***\n  ***\r\n{ päss");
    }),
    { seed: 1 },
  );
});
