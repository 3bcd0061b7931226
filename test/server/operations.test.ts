import { once } from "node:events";
import fs from "node:fs";
import https from "node:https";
import { expect, test } from "vitest";
import { writeCertificate } from "../support/certificate.js";
import { needs } from "../support/needs.js";
import { submission } from "../support/requests.js";
import { CI, createSite, SUBMIT, startSite } from "../support/site.js";

const repository = "https://example.net/a.git";

async function clientIpSeen(site, forwardedFor) {
  const { reference } = await site.post("?ci", { repository }, { "x-forwarded-for": forwardedFor });
  return new Map(site.manifest("ci-data", reference, "request.manifest")).get("client-ip");
}

test("X-Forwarded-For counts only as far as the proxies are trusted", async () => {
  const direct = await startSite(CI);
  const proxied = await startSite({ ...CI, "trusted-proxy": ["loopback", "10.1.0.0/16"] });
  expect(await clientIpSeen(direct, "192.0.2.7")).toBe("127.0.0.1");
  expect(await clientIpSeen(proxied, "198.51.100.1, 192.0.2.7, 10.1.2.3")).toBe("192.0.2.7");
  expect(await clientIpSeen(proxied, "2001:db8::1")).toBe("2001:db8::1");
  expect(await clientIpSeen(proxied, "no address")).toBe("127.0.0.1");
});

test("a client past its rate gets 429 as a result, and others and loopback go on", async () => {
  const site = await startSite({ ...CI, "trusted-proxy": "loopback", "client-rate-limit": 2 });
  const ask = (address) => site.post("?ci", { repository }, address && { "x-forwarded-for": address });
  const statuses = [];
  for (const address of ["192.0.2.1", "192.0.2.1", "192.0.2.2", undefined, undefined, undefined])
    statuses.push((await ask(address)).status);

  const refused = await ask("192.0.2.1");

  expect(statuses).toEqual(Array(6).fill(200));
  expect(refused).toMatchObject({ status: 429, message: "more than 2 requests a minute" });
  expect(Number(refused.headers.get("retry-after"))).toBeGreaterThan(0);
  expect(site.list("ci-data")).toHaveLength(6);
});

test("each request has one access line with its reference, free of secrets and forged lines", async () => {
  const site = await startSite({ ...SUBMIT, ...CI });
  const { fields, reference } = submission();
  await site.post("?submit", fields);
  await site.fetch(
    `?ci=${encodeURIComponent("https://me:hunter2@example.net/a.git")}&x%0Aforged=%07&t=brep_${"a".repeat(64)}`,
  );

  await expect.poll(() => site.log).toContain(" GET ");
  const lines = site.log.trimEnd().split("\n");
  expect(lines.filter((line) => line.includes("POST"))).toEqual([
    expect.stringMatching(new RegExp(`Z info \\[${reference}] 127.0.0.1 POST /\\?submit 200 [\\d.]+ms "node"$`)),
  ]);
  expect(lines.filter((line) => !/^\S+Z info \[\S+] /.test(line))).toEqual([]);
  expect(site.log).not.toMatch(/hunter2|aaaaaaaa/);
});

test("logs are JSON on request", async () => {
  const site = await startSite({ ...SUBMIT, "log-format": "json", openssl: "openssl" });
  const { fields, reference } = submission();
  await site.post("?submit", fields);
  await expect.poll(() => site.log).toContain("POST");
  const entries = site.log.trimEnd().split("\n").map(JSON.parse);
  expect(entries[0]).toMatchObject({ level: "warning", message: expect.stringContaining("openssl is ignored") });
  expect(entries.at(-1)).toMatchObject({
    level: "info",
    reference,
    method: "POST",
    status: 200,
    clientIp: "127.0.0.1",
  });
});

test("metrics count requests, and health notices a lost data directory", async () => {
  const site = await startSite(SUBMIT);
  await site.post("?submit", submission().fields);
  await site.post("?submit", { sha256sum: "x" });

  const metrics = await (await site.fetch("-/metrics")).text();
  expect(metrics).toContain('brep_requests_total{function="submit",status="200"} 1');
  expect(metrics).toContain('brep_requests_total{function="submit",status="400"} 1');
  expect(metrics.split("\n").filter((line) => !/^(#|brep_|$)/.test(line))).toEqual([]);

  expect(await (await site.fetch("-/health")).json()).toEqual({ status: "ok" });
  fs.rmSync(site.path("submit-data"), { recursive: true });
  const health = await site.fetch("-/health");
  expect([health.status, await health.json()]).toEqual([503, { status: "failing", failing: ["submit"] }]);
});

test("serves TLS, and takes a renewed certificate on SIGHUP", async (context) => {
  needs(context, "openssl");
  const site = createSite({ "tls-certificate": "cert.pem", "tls-key": "key.pem" });
  const statusTrusting = async (ca) =>
    (await once(https.get(`${site.url}-/health`, { ca, agent: false }), "response"))[0].resume().statusCode;
  const first = writeCertificate(site.directory);
  await site.start();
  expect(await statusTrusting(first)).toBe(200);

  const second = writeCertificate(site.directory);
  await expect(statusTrusting(second)).rejects.toThrow(/self-signed/);
  site.server.child.kill("SIGHUP");
  await expect.poll(() => statusTrusting(second)).toBe(200);
});
