import fs from "node:fs";
import net from "node:net";
import { execa } from "execa";
import { beforeEach, expect, test } from "vitest";
import { needs } from "../support/needs.js";
import { scratchDirectory } from "../support/scratch.js";
import { ask, BUILD_CLI, commandForm, gather, runBuild, shell, startRemote } from "./support.js";

beforeEach((context) => needs(context, "bwrap"));

const withAuth = (auth) => ({ service: { http: { auth } } });

test("the socket gets its group and mode, and needs no token", async () => {
  const gid = process.getuid() === 0 ? 1 : process.getgid();
  const group = (await execa("getent", ["group", String(gid)])).stdout.split(":")[0];
  const remote = await startRemote({
    service: { socket: { group, mode: "0620" }, http: { auth: { required: true, tokens: ["a"] } } },
  });
  const status = fs.statSync(`${remote.directory}/socket`);
  expect([status.gid, status.mode & 0o777]).toEqual([gid, 0o620]);
  expect((await ask(remote.socket, "GET", "/builds")).status).toBe(200);
  expect((await ask(remote.socket, "GET", "/builds", { token: "wrong" })).status).toBe(200);
  await remote.stop();
  expect(fs.existsSync(`${remote.directory}/socket`)).toBe(false);
});

test("TCP needs a token on every route", async () => {
  const remote = await startRemote(withAuth({ required: true, tokens: ["right"] }));
  for (const token of [undefined, "wrong", "righ"]) {
    for (const route of [
      "POST /v1/builds",
      "GET /v1/builds/x/artifacts.zip",
      "GET /builds",
      "GET /results/x",
      "GET /metrics",
    ]) {
      const reply = await remote.ask(...route.split(" "), { token });
      expect([reply.status, reply.headers["www-authenticate"]]).toEqual([401, "Bearer"]);
    }
  }
  expect((await runBuild(remote, shell("true"), undefined, { token: "right" })).exit.code).toBe(0);
  expect(remote.log()).not.toContain("right");
});

test("a tenant sees nothing of another's build, on any route", async () => {
  const remote = await startRemote(withAuth({ tokens: ["own", "other"], tenants: { team: ["old", "new"] } }));
  const metadata = shell("echo private >a; echo private", { artifacts: { include: ["a"] } });
  for (const [owner, friend] of [
    ["old", "new"],
    ["own", "own"],
  ]) {
    const { id } = await runBuild(remote, metadata, undefined, { token: owner });
    const targets = [
      `/builds/${id}/logs`,
      `/results/${id}`,
      `/results/${id}/stdout`,
      `/results/${id}/artifacts.zip`,
      `/v1/builds/${id}/artifacts.zip`,
    ];
    for (const [endpoint, token] of [[remote.url, "other"], [remote.url], [remote.socket]]) {
      expect((await ask(endpoint, "GET", "/builds", { token })).json).toEqual([]);
      expect((await ask(endpoint, "DELETE", `/builds/${id}`, { token })).status).toBe(404);
      for (const target of [`/builds/${id}`, ...targets])
        expect((await ask(endpoint, "GET", target, { token })).status).toBe(404);
    }
    for (const target of targets) expect((await ask(remote.socket, "GET", target, { token: friend })).status).toBe(200);
  }
  expect((await remote.ask("GET", "/builds", { token: "mistyped" })).status).toBe(401);
});

test("build-cli builds over TLS, and only with a certificate that it trusts", async (context) => {
  needs(context, "openssl");
  const directory = scratchDirectory();
  const request =
    "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -keyout key.pem -out cert.pem";
  await execa("openssl", [...request.split(" "), "-addext", "subjectAltName=IP:127.0.0.1"], { cwd: directory });
  const tls = { enabled: true, cert_path: "cert.pem", key_path: "key.pem" };
  const remote = await startRemote(
    { service: { http: { tls, auth: { required: true, tokens: ["t"] } } } },
    { directory },
  );
  const config = `artifacts.include = ["made"]\n[connection]\nendpoint = "${remote.url}/"\ntoken = "t"\n`;
  const build = (cwd) => execa(process.execPath, [BUILD_CLI, "sh", "-c", "cp source made"], { cwd, reject: false });

  const wary = await build(scratchDirectory({ source: "", ".build-service/config.toml": config }));
  expect([wary.exitCode, wary.stderr]).toEqual([
    1,
    expect.stringMatching(/^build-cli: no answer from https:.*self.signed/),
  ]);
  const project = scratchDirectory({
    source: "x",
    ".build-service/config.toml": `${config}ca_path = "${directory}/cert.pem"`,
  });
  expect((await build(project)).stderr).toBe("");
  expect(fs.readFileSync(`${project}/made`, "utf8")).toBe("x");
});

test("a refusal comes before the body is asked for, and a cut upload leaves nothing", async () => {
  const remote = await startRemote({ build: { max_upload_bytes: 1_000_000 } });
  const post = (length) => {
    const socket = net.connect(`${remote.directory}/socket`);
    socket.write(
      "POST /v1/builds HTTP/1.1\r\nHost: x\r\nExpect: 100-continue\r\nContent-Type: multipart/form-data; boundary=b\r\n",
    );
    socket.write(`Content-Length: ${length}\r\n\r\n`);
    return { socket, reply: gather(socket) };
  };
  const large = post(1e9);
  await expect.poll(large.reply).toMatch(/^HTTP\/1.1 413/);
  large.socket.destroy();

  const cut = post(1e5);
  await expect.poll(cut.reply).toMatch(/^HTTP\/1.1 100/);
  cut.socket.write('--b\r\nContent-Disposition: form-data; name="source"; filename="a"\r\n\r\nPK');
  expect(remote.workspaces()).toHaveLength(1);
  cut.socket.destroy();
  await expect.poll(() => [...remote.workspaces(), ...remote.stored()]).toEqual([]);
});

test("answers every mistake in JSON", async () => {
  const remote = await startRemote();
  const fromPage = { body: await commandForm(shell("true")), headers: { origin: "https://example.org" } };
  for (const [method, target, options, status, error] of [
    ["GET", "/", {}, 404, /there is no GET \//],
    ["GET", "/builds/%zz", {}, 400, /decode/],
    ["GET", "/builds/..%2f..", {}, 404, /no such build/],
    ["POST", "/builds", {}, 404, /not configured/],
    ["POST", "/v1/builds", { body: "text" }, 415, /text\/plain/],
    ["POST", "/v1/builds?source=PK%ff", {}, 400, /source must be sent as a file/],
    ["POST", "/v1/builds", fromPage, 403, /web page/],
    [
      "POST",
      "/v1/builds",
      { ...fromPage, headers: { ...fromPage.headers, authorization: "Basic YTpi" } },
      403,
      /web page/,
    ],
    ["POST", "/builds", { ...fromPage, token: "any" }, 404, /not configured/],
  ]) {
    const reply = await remote.ask(method, target, options);
    expect([reply.status, reply.json]).toEqual([status, { error: expect.stringMatching(error) }]);
  }
});

test("logs and counts each request, without its query", async () => {
  const remote = await startRemote();
  await remote.ask("GET", "/builds/x?secret=hunter2", { headers: { "user-agent": "tester" } });
  await ask(remote.socket, "GET", "/builds");

  await expect.poll(remote.log).toMatch(/127.0.0.1 GET \/builds\/x 404 [\d.]+ms "tester"\n.*- GET \/builds 200 /s);
  expect(remote.log()).not.toContain("hunter2");
  expect((await remote.ask("GET", "/metrics")).text).toContain(
    'brep_requests_total{function="/builds/:id",status="404"} 1',
  );
});

test("the health check needs no token, and names the directory that is gone", async () => {
  const remote = await startRemote(withAuth({ required: true, tokens: ["a"] }));
  expect(await remote.ask("GET", "/-/health")).toMatchObject({ status: 200, json: { status: "ok" } });
  fs.rmSync(`${remote.directory}/workspaces`, { recursive: true });
  expect(await remote.ask("GET", "/-/health")).toMatchObject({ status: 503, json: { failing: ["workspaces"] } });
});

test("limits the rate of each client behind a proxy, but not of local ones", async () => {
  const remote = await startRemote({ service: { http: { rate_limit: 2, trusted_proxies: ["loopback"] } } });
  const from = (address) => remote.ask("GET", "/builds", { headers: { "x-forwarded-for": address } });
  expect([(await from("192.0.2.1")).status, (await from("192.0.2.1")).status]).toEqual([200, 200]);
  expect(await from("192.0.2.1")).toMatchObject({
    status: 429,
    headers: { "retry-after": expect.stringMatching(/^\d+$/) },
    json: { error: "more than 2 requests a minute" },
  });
  expect((await from("192.0.2.2")).status).toBe(200);
  for (const endpoint of Array(3).fill([remote.url, remote.socket]).flat())
    expect((await ask(endpoint, "GET", "/builds")).status).toBe(200);
});

test("names the setting to change when its port is taken", async () => {
  const { host } = new URL((await startRemote()).url);
  await expect(startRemote({ service: { http: { listen_addr: host } } })).rejects.toThrow(
    `unable to listen on ${host}: the port is already in use; choose another with listen_addr under [service.http]`,
  );
});

test("a second server takes neither the first one's state nor its socket", async () => {
  const remote = await startRemote();
  await expect(remote.restart()).rejects.toThrow(/another server is using/);
  const socket = { path: `${remote.directory}/socket` };
  await expect(startRemote({ service: { socket } })).rejects.toThrow(/another server listens there/);
  expect((await ask(remote.socket, "GET", "/builds")).status).toBe(200);
});

test.for([
  [{ build: { commands: { make: "/no/make" } } }, "build.commands.make: /no/make is not a program"],
  [{ build: { run_as_user: "no-such-user" } }, "build.run_as_user: there is no user no-such-user"],
  [{ service: { socket: { group: "no-such-group" } } }, "service.socket.group: there is no group no-such-group"],
  [{ service: { socket: { path: "server.toml" } } }, "it exists and is not a socket"],
  [{ service: { http: { trusted_proxies: ["proxy"] } } }, "expected an IP address"],
  [{ sandbox: { read_only: ["."] } }, "workspaces to every build"],
  [{ sandbox: { read_only: ["server.toml"] }, ...withAuth({ tokens: ["a"] }) }, "server.toml to every build"],
  [{ service: { http: { tls: { key_path: "/usr/share/key" } } } }, "/usr/share/key lies in a system directory"],
  [
    { sandbox: { read_only: ["/var"] }, images: { registry: "localhost:1", secrets_dir: "/var/s" } },
    "/var/s to every build",
  ],
  [{ service: { http: { tls: { enabled: true, cert_path: "a", key_path: "b" } } } }, "unable to use the certificate"],
])("does not start with %j", async ([settings, message]) => {
  await expect(startRemote(settings)).rejects.toThrow(message);
});

test("does not start without bubblewrap, and names the way out", async () => {
  await expect(startRemote({}, { env: { PATH: "/nonexistent" } })).rejects.toThrow(
    /`enabled = false` under \[sandbox\]/,
  );
});
