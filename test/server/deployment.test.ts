import { randomBytes } from "node:crypto";
import fs from "node:fs";
import { execa } from "execa";
import { expect, onTestFinished, test } from "vitest";
import { PROJECT } from "../support/brep.js";
import { writeCertificate } from "../support/certificate.js";
import { needs } from "../support/needs.js";
import { sha256 } from "../support/requests.js";
import { SUBMIT, startSite } from "../support/site.js";

const UNIT = `${PROJECT}/etc/brep.service`;

test("systemd accepts the unit, and rates it as hardened", async (context) => {
  needs(context, "systemd-analyze");
  expect(await execa("systemd-analyze", ["verify", UNIT], { all: true })).toMatchObject({ all: "" });
  const { stdout } = await execa("systemd-analyze", ["security", "--offline=true", UNIT]);
  expect(Number(/exposure level .*: ([\d.]+)/.exec(stdout)[1])).toBeLessThan(2);
});

test("curl submits through nginx with the shipped server block, and reads a refusal", async (context) => {
  needs(context, "nginx", "curl", "openssl");
  const site = await startSite({ ...SUBMIT, "trusted-proxy": "loopback", "submit-max-size": 3_000_000 });
  writeCertificate(site.directory);
  const block = fs
    .readFileSync(`${PROJECT}/etc/nginx.conf`, "utf8")
    .replace("443", `unix:${site.path("https")}`)
    .replace("8080", site.server.port)
    .replace("/etc/ssl/brep/fullchain.pem", site.path("cert.pem"))
    .replace("/etc/ssl/brep/key.pem", site.path("key.pem"));
  const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
    .map((use) => `${use}_temp_path ${use};`)
    .join(" ");
  const main = `daemon off; master_process off; pid pid; events {} http { access_log off; ${temporary} ${block} }`;
  fs.writeFileSync(site.path("nginx.conf"), main);
  const nginx = execa("nginx", ["-p", site.directory, "-e", "stderr", "-c", "nginx.conf"], { reject: false });
  onTestFinished(async () => void (nginx.kill() && (await nginx)));
  await expect.poll(() => fs.existsSync(site.path("https"))).toBe(true);

  async function submit(size) {
    const content = randomBytes(size);
    fs.writeFileSync(site.path("a.tar.gz"), content);
    const form = ["-F", "archive=@a.tar.gz", "-F", `sha256sum=${sha256(content)}`, "-H", "X-Forwarded-For: 192.0.2.66"];
    const connect = ["-sS", "--noproxy", "*", "--cacert", "cert.pem", "--unix-socket", "https"];
    return (await execa("curl", [...connect, ...form, "https://127.0.0.1/?submit"], { cwd: site.directory })).stdout;
  }

  const [, reference] = /status: 200\n.*reference: (\w+)/s.exec(await submit(2_500_000));
  expect(site.read("submit-data", reference, "request.manifest")).not.toContain("192.0.2.66");
  expect(await submit(20_000_000)).toBe(": 1\nstatus: 413\nmessage: submission size exceeds limit");
});
