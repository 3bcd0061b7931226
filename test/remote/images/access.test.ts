import { execa } from "execa";
import { decodeJwt } from "jose";
import { expect, test } from "vitest";
import { serve } from "../../platform/net/serve.js";
import { needs } from "../../support/needs.js";
import { scratchDirectory } from "../../support/scratch.js";
import { startRemote } from "../support.js";
import {
  BLUE,
  build,
  makeTokenKey,
  needsBuilder,
  pull,
  RED,
  sourceOf,
  startImages,
  startRegistry,
  WITH_SHELL,
} from "./support.js";

test("a registry that demands tokens takes the push, and shows a tenant its own images and the base ones", async (context) => {
  needsBuilder(context);
  needs(context, "openssl");
  // The registry must name its realm before the server has a port, so the realm passes requests on.
  const realm = await serve((request, response) => {
    const headers = request.headers.authorization ? { authorization: request.headers.authorization } : {};
    void remote.ask("GET", request.url, { headers }).then(({ status, text }) => response.writeHead(status).end(text));
  });
  const directory = scratchDirectory();
  const tokens = { ...makeTokenKey(directory), base_publishers: ["red"] };
  const { host } = await startRegistry(directory, `${realm.url}/registry/token`);
  const { remote } = await startImages(context, { registry: host, tokens });
  const source = await sourceOf({ Dockerfile: "FROM scratch\nCOPY file /", file: "text" }, []);
  const built = await build(remote, { source, cache_scope: "app" });
  expect(built.status, built.log).toBe("ready");

  const tokenFor = async (tenant, name) =>
    (await remote.ask("GET", `/registry/token?scope=repository:${name}:pull,push`, tenant)).json.token;
  const own = `builds/${built.id}`;
  const pullAs = async (tenant) => pull(built.image_ref, { authorization: `Bearer ${await tokenFor(tenant, own)}` });
  expect(await pullAs(RED)).toMatchObject({ status: 200, files: { file: "text" } });
  expect(await pullAs(BLUE)).toEqual({ status: 401 });
  expect(await pull(built.image_ref)).toEqual({ status: 401 });
  expect((await remote.ask("GET", "/registry/token")).status).toBe(401);
  const actionsOf = async (tenant, name) => decodeJwt(await tokenFor(tenant, name)).access[0]?.actions;
  expect(await actionsOf(RED, own)).toEqual(["pull"]);
  expect(await actionsOf(BLUE, "base/tiny")).toEqual(["pull"]);
  expect(await actionsOf(BLUE, "cache/red/app/0")).toBeUndefined();

  const storage = ["--root", `${directory}/storage`, "--storage-driver", "vfs"];
  const buildah = (command, ...args) =>
    execa("buildah", [...storage, command, "--tls-verify=false", "--creds", `any:${RED.token}`, ...args]);
  await buildah("pull", built.image_ref);
  await buildah("push", built.image_ref, `${host}/base/tiny:1`);
  const derived = await build(remote, { dockerfile: "FROM base/tiny:1\nLABEL by=blue" }, BLUE);
  expect(derived.status, derived.log).toBe("ready");
  expect(Object.keys(derived.provenance.base_images)).toEqual([`${host}/base/tiny:1`]);
});

test("a registry is used over TLS, and only with a certificate that the server trusts", async (context) => {
  needsBuilder(context);
  needs(context, "openssl");
  const directory = scratchDirectory();
  const { cert_path, key_path } = makeTokenKey(directory);
  const { host } = await startRegistry(directory, undefined, { certificate: cert_path, key: key_path });
  const images = { registry: `https://${host}` };
  const source = await sourceOf({ Dockerfile: "FROM scratch\nCOPY file /", file: "text" }, []);
  const wary = await build(await startRemote({ images }), { source });
  expect([wary.status, wary.log]).toEqual(["failed", expect.stringMatching(/^brep: cannot connect: self.signed/m)]);

  const remote = await startRemote({ images }, { env: { NODE_EXTRA_CA_CERTS: cert_path } });
  const base = await build(remote, { source });
  const derived = await build(remote, { dockerfile: `FROM ${base.image_ref}\nLABEL a=b` });
  expect(derived, base.log + derived.log).toMatchObject({
    status: "ready",
    provenance: { base_image_digest: base.image_digest },
  });
});

test("steps have no network, or with egress only what the operator and the client both list", async (context) => {
  needs(context, "bash");
  const [wanted, unwanted, unlisted] = await Promise.all(
    [1, 2, 3].map(() => serve((_, response) => response.end("fetched\n"))),
  );
  const { remote } = await startImages(context, { egress: [wanted.host, unwanted.host] });
  const script = `get() { exec 3<>/dev/tcp/$1/$2 && printf 'GET %s HTTP/1.0\\r\\n\\r\\n' $3 >&3 && cat <&3; }
    proxy=\${http_proxy#http://}
    (get 127.0.0.1 ${wanted.port} /direct)
    for url in ${wanted.url} ${unwanted.url} ${unlisted.url}; do (get 127.0.0.1 \${proxy#*:} $url/proxied); done
    (get 127.0.0.1 61080 /v2/) || echo no gateway`;
  const source = await sourceOf({ Dockerfile: `${WITH_SHELL}RUN sh -c 'bash /script'`, "system/script": script }, [
    "sh",
    "bash",
    "cat",
  ]);

  expect((await build(remote, { source })).log).toContain("\nno gateway\n");
  expect(wanted.requests).toEqual([]);
  const { log } = await build(remote, {
    source,
    network_mode: "egress",
    allowed_domains: `${wanted.host}, ${unlisted.host}`,
  });
  expect(log).toContain("\nfetched\n");
  expect(log).toContain(`brep: ${unwanted.url}/proxied is not on the allow-list`);
  expect([wanted, unwanted, unlisted].map(({ requests }) => requests.map(({ url }) => url))).toEqual([
    ["/proxied"],
    [],
    [],
  ]);
});

test("a base image comes from another registry only if that is listed", async (context) => {
  const other = await startImages(context);
  const source = await sourceOf({ Dockerfile: "FROM scratch\nCOPY file /", file: "text" }, []);
  const base = await build(other.remote, { source });
  // buildah uses no proxy for loopback, unless its name is spelled in a way that it does not know.
  const host = other.registry.host.replace("127.0.0.1", "LocalHost");
  const dockerfile = `FROM ${host}/builds/${base.id}\nLABEL a=b`;
  const refused = await build(other.remote, { dockerfile });
  expect(refused.status).toBe("failed");
  expect(refused.log).toMatch(/^brep: https:\/\/localhost:\d+\/ is not on the allow-list$/m);

  const { remote } = await startImages(context, { pull_from: [`http://${host}`] });
  const built = await build(remote, { dockerfile });
  expect(built, built.log).toMatchObject({ status: "ready", provenance: { base_image_digest: base.image_digest } });
  expect((await pull(built.image_ref)).files.file).toBe("text");
});
