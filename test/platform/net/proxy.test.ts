import { buffer, text } from "node:stream/consumers";
import { inspect } from "node:util";
import { describe, expect, test } from "vitest";
import { AllowList } from "../../../src/platform/net/allow-list.js";
import { fetchChunks } from "../../../src/platform/net/fetch.js";
import { parseLocation } from "../../../src/platform/net/location.js";
import { proxyFor, proxyVariablesForScript } from "../../../src/platform/net/proxy.js";
import { request } from "../../../src/platform/net/request.js";
import { Clone } from "../../../src/sources/git/clone.js";
import { gitDaemon, gitServer } from "../../sources/git-server.js";
import { needs } from "../../support/needs.js";
import { scratchDirectory } from "../../support/scratch.js";
import { behindTls, identityOf, OUTSIDE, SECRET, startProxy, useProxy, useVariables } from "./company.js";
import { serve } from "./serve.js";

describe("the variables", () => {
  const chosen = (url, env) => proxyFor(parseLocation(url), env)?.origin;

  test.for([
    ["https://a.test", { HTTPS_PROXY: "http://p:1", HTTP_PROXY: "http://q:2" }, "http://p:1"],
    ["http://a.test", { HTTPS_PROXY: "http://p:1", HTTP_PROXY: "http://q:2" }, "http://q:2"],
    ["https://a.test", { HTTPS_PROXY: "http://p:1", https_proxy: "http://q:2" }, "http://q:2"],
    ["https://a.test", { https_proxy: "", ALL_PROXY: "p:1" }, "http://p:1"],
    ["https://a.test", { http_proxy: "http://p:1" }, undefined],
    ["https://a.test", { https_proxy: "p" }, "http://p:1080"],
    ["https://a.test", { https_proxy: "http://p:80/" }, "http://p:80"],
    ["https://a.test", { https_proxy: "https://[::1]" }, "https://[::1]:443"],
    ["ssh://a.test", { all_proxy: "p:1" }, undefined],
    ["git://a.test", { all_proxy: "p:1" }, undefined],
  ])("%s with %o goes through %s", ([url, env, origin]) => expect(chosen(url, env)).toBe(origin));

  test("a SOCKS proxy in ALL_PROXY is passed over, by brep and by scripts", () => {
    const env = { ALL_PROXY: "socks5://p:1" };
    expect([chosen("https://a.test", env), proxyVariablesForScript(env)]).toEqual([undefined, {}]);
  });

  test.for(["localhost:8080", "a.localhost", "127.0.0.1", "127.8.9.1", "[::1]", "0.0.0.0"])(
    "%s is reached directly, even with a malformed variable",
    (host) => expect(chosen(`http://${host}`, { http_proxy: "http://[" })).toBeUndefined(),
  );

  test.for([
    ["*", "a.test", true],
    ["b.test, A.Test", "a.test", true],
    ["b.test a.test", "www.a.test.", true],
    [".a.test", "a.test", true],
    ["*.a.test", "www.a.test", true],
    ["a.test", "nota.test", false],
    [",,", "a.test", false],
    ["a.test:443", "a.test", true],
    ["a.test:8443", "a.test", false],
    ["10.1.2.3", "10.1.2.3:8443", true],
    ["2.3", "10.1.2.3", false],
    ["10.0.0.0/8", "10.1.2.3", true],
    ["10.0.0.0/16", "10.1.2.3", false],
    ["10.0.0.0/8", "a.test", false],
    ["fd00::1", "[fd00:0::1]", true],
    ["[fd00::1]:443", "[fd00::1]", true],
    ["fd00::/8", "[fd00::1]", true],
  ])("NO_PROXY=%s and %s: direct is %s", ([NO_PROXY, host, isDirect]) => {
    expect(chosen(`https://${host}`, { https_proxy: "p:1", NO_PROXY })).toBe(isDirect ? undefined : "http://p:1");
  });

  test.for([
    ["http://staff:s3cret@p:port", "is not a valid URL"],
    ["http://s3cret:1/a@p:1", "is not a valid URL"],
    ["http://s3cret:#a@p:1", "is not a valid URL"],
    ["socks5://staff:s3cret@p:1", "is a socks5:// one; only http:// and https:// are supported"],
  ])("%s is refused without being repeated", ([HTTPS_PROXY, cause]) => {
    const choose = () => chosen("https://a.test", { HTTPS_PROXY });
    expect(choose).toThrow(`the proxy in HTTPS_PROXY ${cause}`);
    expect(choose).not.toThrow(SECRET);
  });

  test("credentials are neither printed nor given to a script", () => {
    const env = { HTTPS_PROXY: "http://staff:s3cret@p:1", HTTP_PROXY: "q:2", NO_PROXY: "a.test" };
    const proxy = proxyFor(parseLocation("https://b.test"), env);
    expect(`${proxy} ${inspect(proxy)} ${JSON.stringify(proxy)}`).not.toMatch(SECRET);
    expect(proxyVariablesForScript(env)).toEqual({
      http_proxy: "http://q:2",
      no_proxy: "localhost,127.0.0.1,::1,a.test",
    });
  });
});

/** A server for downloads and git alike, and a way to use each. Both resolve to something only if they succeed. */
async function origin(context, intercept = (_request, _response) => false) {
  needs(context, "git", "openssl");
  const server = await gitServer({
    intercept: (request, response) =>
      intercept(request, response) || (request.url === "/a.git" && response.end("file")),
  });
  server.repository("a.git").commit({ file: "" });
  return server;
}

const CLIENTS = {
  download: (url, access) => buffer(fetchChunks(url, { ...access, maxBytes: 100, timeoutSeconds: 60 })),
  git: (url, access) => Clone.open(url, scratchDirectory(), access),
};
const resolvingTo = (...addresses) => ({ resolver: async () => addresses });

describe.for(Object.keys(CLIENTS))("%s", (kind) => {
  const get = (url, entries, more = {}) => CLIENTS[kind](url, { allowList: new AllowList(entries), ...more });
  const failure = (...args) => get(...args).then(() => "no failure", String);

  test.for([OUTSIDE, "*.outside.test"])("leaves a name that %s covers to the proxy", async (entry, context) => {
    const [{ port, requests }, proxy] = [await origin(context), await useProxy()];
    await get(`http://${OUTSIDE}:${port}/a.git`, [entry]);
    expect(proxy.seen[0]).toContain(`GET http://${OUTSIDE}:${port}/a.git`);
    expect(proxy.seen).toHaveLength(requests.length);
  });

  test("under `*`, refuses a name that only the proxy could look up", async () => {
    const proxy = await useProxy();
    expect(await failure(`https://${OUTSIDE}/a.git`, ["*"])).toContain(
      `the proxy ${proxy.origin} (HTTPS_PROXY) may look it up only if the allow-list names the host or its domain`,
    );
    expect(proxy.seen).toEqual([]);
  });

  test.for(["*", "*.outside.test"])("under %s, refuses a name of which one address is not allowed", async (entry) => {
    const proxy = await useProxy();
    const result = await failure(
      `http://${OUTSIDE}/a.git`,
      [entry, "127.0.0.2"],
      resolvingTo("127.0.0.2", "127.0.0.3"),
    );
    expect(result).toContain("its address is loopback, private or reserved");
    expect(proxy.seen).toEqual([]);
  });

  test("under `*`, gives the proxy the address that it checked", async (context) => {
    const [{ port, requests }, proxy] = [await origin(context), await useProxy()];
    await get(`http://${OUTSIDE}:${port}/a.git`, ["*", "127.0.0.2"], resolvingTo("127.0.0.2"));
    expect(new Set(proxy.seen.map((line) => new URL(line.split(" ")[1]).hostname))).toEqual(new Set(["127.0.0.2"]));
    expect(requests[0].headers.host).toBe(`${OUTSIDE}:${port}`);
  });

  test("checks a redirect, and takes the proxy's credentials along to no server", async (context) => {
    const inside = await origin(context);
    const { port } = await serve((request, response) =>
      response.writeHead(302, { location: inside.url + request.url }).end(),
    );
    await useProxy();
    const url = `http://${OUTSIDE}:${port}/a.git`;
    expect(await failure(url, [OUTSIDE])).toContain(`${inside.url}/a.git is not on the allow-list`);
    expect(inside.requests).toEqual([]);
    await get(url, [OUTSIDE, inside.host]);
    expect(inside.requests.flatMap(({ rawHeaders }) => rawHeaders).join()).not.toMatch(SECRET);
  });

  test("goes directly to loopback and to what NO_PROXY names", async (context) => {
    const [{ port, url }, proxy] = [await origin(context), await useProxy({}, { NO_PROXY: ".inside.localdomain" })];
    await get(`${url}/a.git`, ["127.0.0.1"]);
    await get(`http://git.inside.localdomain:${port}/a.git`, ["git.inside.localdomain"], resolvingTo("127.0.0.1"));
    expect(proxy.seen).toEqual([]);
  });

  describe.for(["http", "https"])("over %s, names the proxy", (scheme) => {
    test.for([
      { cause: /did not accept the credentials \(status 407\)/, value: ({ url }) => url.replace("s3cret", "s3cret2") },
      { cause: /requires credentials \(status 407\)/, value: ({ origin }) => origin },
      { cause: /403/, refusal: 403 },
      { cause: /ECONNREFUSED|Failed to connect/, isDown: true },
    ])("and the cause $cause", async ({ cause, value = ({ url }) => url, refusal, isDown }) => {
      const proxy = await startProxy({ refusal });
      if (isDown) proxy.stop();
      useVariables({ ALL_PROXY: value(proxy) });
      const message = await failure(`${scheme}://${OUTSIDE}/a.git`, [OUTSIDE]);
      expect(message).toContain(`the proxy ${proxy.origin} (ALL_PROXY)`);
      expect(message).toMatch(cause);
      expect(message).not.toMatch(SECRET);
    });
  });
});

test("a tunnel's server has to have a certificate for the name that was asked for", async (context) => {
  needs(context, "openssl");
  const identity = identityOf(OUTSIDE);
  const server = await serve((_, response) => response.end("hello"));
  const [port, proxy] = [await behindTls(server.port, identity), await useProxy()];
  const get = (host, ca) => request(new URL(`https://${host}:${port}/`), { ca });

  expect(await text((await get(OUTSIDE, identity.cert)).body)).toBe("hello");
  expect(proxy.seen).toEqual([`CONNECT ${OUTSIDE}:${port}`]);
  await expect(get(`www.${OUTSIDE}`, identity.cert)).rejects.toThrow("does not match certificate's altnames");
  await expect(get(OUTSIDE, undefined)).rejects.toThrow("self-signed certificate");
  expect(server.requests.map(({ headers }) => headers["proxy-authorization"])).toEqual([undefined]);
});

test("the deadline covers a proxy that never answers", async () => {
  const silent = await serve(() => undefined);
  useVariables({ http_proxy: silent.url });
  await expect(request(new URL(`http://${OUTSIDE}/`), { timeoutSeconds: 0.2 })).rejects.toThrow(
    `it did not finish in 0.2 seconds through the proxy ${silent.url} (http_proxy)`,
  );
});

test("git's own protocol is not sent to a proxy", async (context) => {
  const [{ root }, proxy] = [await origin(context), await startProxy()];
  useVariables({ ALL_PROXY: proxy.url });
  const url = `git://${OUTSIDE}:${await gitDaemon(root)}/a.git`;
  const clone = await CLIENTS.git(url, { allowList: new AllowList([OUTSIDE]), ...resolvingTo("127.0.0.1") });
  expect(clone.references).not.toEqual([]);
  expect(proxy.seen).toEqual([]);
});
