import fs from "node:fs";
import { expect, test } from "vitest";
import { loadClientSettings } from "../../src/remote/client/settings.js";
import { loadRemoteConfig } from "../../src/remote/config/server.js";
import { PROJECT } from "../support/brep.js";
import { scratchDirectory } from "../support/scratch.js";

const server = (text) => loadRemoteConfig(`${scratchDirectory({ "server.toml": text })}/server.toml`);
const client = (text, flags = {}, env = {}) =>
  loadClientSettings(scratchDirectory({ ".build-service/config.toml": text }), flags, env);

test("the examples load", () => {
  expect(loadRemoteConfig(`${PROJECT}/etc/remote/server.toml`)).toMatchObject({
    service: { socket: { enabled: true, mode: 0o660 }, http: { listen_addr: { host: "127.0.0.1", port: 8083 } } },
    queue: { state_dir: "/var/lib/build-service/artifacts-state" },
  });
  expect(client(fs.readFileSync(`${PROJECT}/etc/remote/client.toml`)).artifacts.include).toEqual(["out/**"]);
});

test("an empty file is safe: no TCP, no command, a sandbox without network", () => {
  expect(server("")).toMatchObject({
    service: { http: { enabled: false } },
    build: { commands: {}, timeouts: { default_sec: 600, max_sec: 1800 } },
    sandbox: { enabled: true, network: false },
    queue: { max_concurrent: 2 },
  });
});

test("takes a byte-order mark, CRLF, IPv6 and build-service's [logging]", () => {
  const config = server('\uFEFF[service.http]\r\nlisten_addr = "[::1]:80"\r\n[logging]\r\nlevel = "info"\r\n');
  expect(config.service.http.listen_addr).toEqual({ host: "::1", port: 80 });
});

test.for([
  ['schema_version = "2"', 'schema_version: only "3" is supported'],
  ["\n[build\n", "server.toml:2:"],
  [Buffer.from("\uFEFF[build]", "utf16le"), "must be saved as UTF-8"],
  [
    "build.max_upload = 1\nqueue.max_concurrent = 0",
    /build.max_upload: unknown key\n.*queue.max_concurrent: Too small/,
  ],
  ["service.socket.mode = 660", "service.socket.mode: expected octal digits in quotes"],
  ['service.http.listen_addr = "8080"', "service.http.listen_addr: expected HOST:PORT"],
  ['service.http.auth.type = "basic"', "service.http.auth.type"],
  ['service.http.auth.tenants."A B" = []', "a tenant's name has only"],
  ['service.http.auth.tenants = { a = ["t"], b = ["t"] }', "a token is listed twice"],
  ["service.socket.enabled = false", "enable service.socket, service.http or both"],
  ["service.http = { enabled = true, auth.required = true }", "has no tokens"],
  ["service.http = { enabled = true, tls.enabled = true }", "needs cert_path and key_path"],
  ["build.timeouts = { default_sec = 2, max_sec = 1 }", "default_sec is above max_sec"],
  ["build.max_total_upload_bytes = 1000", "is below max_upload_bytes"],
])("refuses a server file with %s", ([text, message]) => {
  expect(() => server(text)).toThrow(message);
});

test("the client takes a flag, then the environment, then the file, then the default", () => {
  const file = 'connection = { endpoint = "http://file", token = "file" }\nrequest.timeout_sec = 3';
  const env = { BUILD_SERVICE_ENDPOINT: "http://env", BUILD_SERVICE_TOKEN: "env", BUILD_SERVICE_TIMEOUT: "2" };
  const flags = { endpoint: "http://flag", token: "flag", timeout: "1" };
  const chosen = ({ endpoint, token, timeoutSeconds }) => [endpoint, token, timeoutSeconds];
  expect(chosen(client(file, flags, env))).toEqual(["http://flag", "flag", 1]);
  expect(chosen(client(file, {}, env))).toEqual(["http://env", "env", 2]);
  expect(chosen(client(file, {}, { BUILD_SERVICE_TOKEN: "" }))).toEqual(["http://file", "file", 3]);
  expect(chosen(client(""))).toEqual(["unix:///run/build-service.sock", undefined, undefined]);
});

test.for([
  ['sources.include = ["../x"]', {}, "sources.include[0]"],
  ['artifacts.exclude = ["/x"]', {}, "artifacts.exclude[0]"],
  ['sources.exlude = ["x"]', {}, "sources.exlude: unknown key"],
  ["request.env.JOBS = 4", {}, "request.env.JOBS: expected string"],
  ["", { BUILD_SERVICE_TIMEOUT: "10m" }, "BUILD_SERVICE_TIMEOUT must be a number"],
  ["", { BUILD_SERVICE_TOKEN: "a\nb" }, "a token is printable ASCII"],
])("refuses a client with %s %j", ([text, env, message]) => {
  expect(() => client(text, {}, env)).toThrow(message);
});
