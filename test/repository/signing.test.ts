import fs from "node:fs";
import { execa } from "execa";
import { expect, test } from "vitest";
import { certificateNameFor, covers } from "../../src/build2/certificate.js";
import { needs } from "../support/needs.js";
import { createSite, startSite } from "../support/site.js";
import { fails, fetchable, IDENTITY, PUBLISH, run, submit } from "./support.js";

test.for([
  ["example.org", "https://pkg.example.org/1/stable", true],
  ["example.org", "https://example.org/pkg/1", true],
  ["example.org", "https://example.org:8443/1", false],
  ["example.org/team", "https://example.org/team/1/stable", true],
  ["example.org/team", "https://example.org/teams/1", false],
  ["*.example.org", "https://a.example.org/1", true],
  ["*.example.org", "https://a.b.example.org/1", false],
  ["*.example.org", "https://example.org/1", false],
  ["*example.org", "https://example.org/1", true],
  ["*example.org", "https://badexample.org/1", false],
  ["**.example.org", "https://a.b.example.org/1", true],
])("a certificate for %s and %s: %s", ([name, url, expected]) => {
  expect(covers(name, certificateNameFor(url))).toBe(expected);
});

test("a key made while the server runs signs at once, and is replaced only on request", async () => {
  const site = await startSite({ ...PUBLISH, host: "https://pkg.example.org" });
  await submit(site, "foo/1.0.0");
  const { stdout: first, stderr } = await site.brep("repo", "key", ...IDENTITY);
  expect(first).toMatch(/^([\dA-F]{2}:){31}[\dA-F]{2}\n$/);
  expect(stderr).toContain("The certificate is for example.org, until ");
  expect(fs.statSync(/key: (.*)/.exec(stderr)[1]).mode & 0o777).toBe(0o600);
  await submit(site, "bar/1.0.0");
  expect(site.list("repository/1")).toContain("signature.manifest");
  expect(fetchable(site)).toEqual(["bar/1.0.0", "foo/1.0.0"]);

  expect(await fails(site, "repo", "key", ...IDENTITY)).toMatch(/signed already; --replace/);
  expect(await run(site, "repo", "key", ...IDENTITY, "--replace")).not.toBe(first);
  await submit(site, "baz/1.0.0");
  expect(fetchable(site)).toHaveLength(3);
});

test("without its key, a signed repository is served and stays as it is", async () => {
  const site = createSite({ ...PUBLISH, host: "https://pkg.example.org" });
  await run(site, "repo", "key", ...IDENTITY);
  fs.rmSync(site.path("state/repository-keys"), { recursive: true });
  fs.appendFileSync(site.config, "host https://moved.example.com\n");
  await site.start();

  expect(site.log).toMatch(
    /does not cover https:\/\/moved.example.com\/1[\s\S]*nothing can be published: .* is missing/,
  );
  expect((await submit(site, "foo/1.0.0")).status).toBe(500);
  expect(fetchable(site)).toEqual([]);
  expect(await fails(site, "repo", "verify")).toMatch(/key .* is missing[\s\S]*does not cover/);
});

test("what cannot go into a certificate is refused", async () => {
  const site = createSite(PUBLISH);
  const cases = [
    [[], /--organization and --email/],
    [IDENTITY, /set host in the configuration/],
    [["--organization", "A\nB", "--email", "a@example.org"], /one line/],
    [["--organization", "A", "--email", "a@example.org, b@example.org"], /one ASCII mail address/],
    [[...IDENTITY, "--name", "https://example.org"], /without a scheme/],
  ];
  for (const [args, message] of cases) expect(await fails(site, "repo", "key", ...args)).toMatch(message);
  expect(site.list()).toEqual(["brep.conf"]);
});

test("a certificate made with openssl can be used, and its key is never published", async (context) => {
  needs(context, "openssl");
  const site = createSite(PUBLISH);
  const make = async (name, subject) => {
    const files = ["-keyout", site.path(`${name}.key`), "-out", site.path(`${name}.crt`)];
    await execa("openssl", ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", subject, ...files]);
  };
  await make("good", "/O=Example/CN=name:example.org/emailAddress=admin@example.org");
  await make("bad", "/O=Example/CN=example.org/emailAddress=admin@example.org");
  fs.writeFileSync(site.path("both.pem"), site.read("good.key") + site.read("good.crt"));
  const using = (certificate, key) => ["repo", "key", "--certificate", site.path(certificate), "--key", site.path(key)];

  expect(await fails(site, ...using("bad.crt", "bad.key"))).toMatch(/not of the form name:HOST/);
  expect(await fails(site, ...using("good.crt", "bad.key"))).toMatch(/is not the key of/);
  expect(await fails(site, ...using("good.crt", "good.crt"))).toMatch(/is not a PEM private key/);
  await run(site, ...using("both.pem", "both.pem"));
  expect(site.read("repository/1/repositories.manifest")).toBe(`: 1\ncertificate:\\\n${site.read("good.crt")}\\\n`);
  expect(fetchable(site)).toEqual([]);
});
