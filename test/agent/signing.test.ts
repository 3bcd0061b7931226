import { generateKeyPairSync } from "node:crypto";
import fs from "node:fs";
import path from "node:path";
import { execa } from "execa";
import { expect, test } from "vitest";
import { fingerprintOf, publicPem, readOrCreateKey, readPrivateKey } from "../../src/agent/signing/keys.js";
import { signArtifact } from "../../src/agent/signing/sign.js";
import { brep } from "../support/brep.js";
import { needs } from "../support/needs.js";
import { scratchDirectory } from "../support/scratch.js";

const rsa = generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey;
const ecdsa = generateKeyPairSync("ec", { namedCurve: "P-256" }).privateKey;
const resource = (name) => ({ name, digest: { sha256: "ab".repeat(32) } });
const provenance = {
  buildDefinition: {
    buildType: "urn:brep-ts:build:1",
    externalParameters: {
      package: "app",
      version: "1.0.0",
      target: "x86_64-linux-gnu",
      targetConfig: [],
      packageConfig: [],
    },
    internalParameters: {
      environment: resource("host"),
      recipe: resource("make"),
      sandboxed: true,
      network: false,
      interactive: false,
      tools: { make: "GNU Make\u001b[2J 4.3" },
      prelude: "",
      commands: [],
    },
    resolvedDependencies: [resource("app/1.0.0")],
  },
  runDetails: { builder: { id: "urn:test" }, metadata: { invocationId: "1", startedOn: "then", finishedOn: "now" } },
};

async function signed(key = rsa) {
  const cwd = scratchDirectory({ "app.tar.gz": "content", "keys/agent.pem": publicPem(key) });
  await signArtifact(path.join(cwd, "app.tar.gz"), provenance, key);
  const file = (name) => path.join(cwd, name);
  return { cwd, file, verify: (...args) => brep(["verify", "app.tar.gz", "--key", "keys", ...args], { cwd }) };
}

test.for([rsa, ecdsa])("brep verify and openssl accept a signed artifact (key %#)", async (key, context) => {
  needs(context, "openssl");
  const { cwd, verify } = await signed(key);

  const { exitCode, stdout } = await verify();

  expect(exitCode).toBe(0);
  expect(stdout).toContain(`app.tar.gz: verified\nsigned by:   ${fingerprintOf(key)}\npackage:     app/1.0.0\n`);
  expect(stdout).toContain("GNU Make\\u001b[2J 4.3");
  expect(JSON.parse((await verify("--json")).stdout).predicate.runDetails).toEqual(provenance.runDetails);
  const openssl = ["dgst", "-sha256", "-verify", "keys/agent.pem", "-signature", "app.tar.gz.sig", "app.tar.gz"];
  expect((await execa("openssl", openssl, { cwd })).stdout).toBe("Verified OK");
});

function forgeVersion(file) {
  const envelope = JSON.parse(fs.readFileSync(file, "utf8"));
  envelope.payload = btoa(atob(envelope.payload).replace("1.0.0", "2.0.0"));
  fs.writeFileSync(file, JSON.stringify(envelope));
}

test.for([
  ["a changed archive", "app.tar.gz", (file) => fs.appendFileSync(file, "!"), "not the file that was signed"],
  ["changed provenance", "app.tar.gz.intoto.jsonl", forgeVersion, "changed after it was signed"],
  ["cut provenance", "app.tar.gz.intoto.jsonl", (file) => fs.truncateSync(file, 99), "not a signed provenance file"],
  ["missing provenance", "app.tar.gz.intoto.jsonl", fs.rmSync, "no such file; download it"],
  ["a wrong signature", "app.tar.gz.sig", (file) => fs.writeFileSync(file, "x"), "not a signature of this archive"],
  ["another signer", "keys/agent.pem", (file) => fs.writeFileSync(file, publicPem(ecdsa)), "not signed by a key that"],
  ["a key that is none", "keys/agent.pem", (file) => fs.writeFileSync(file, "x"), "expected a public key"],
])("brep verify refuses %s", async ([, name, damage, message]) => {
  const { file, verify } = await signed();
  damage(file(name));

  expect(await verify()).toMatchObject({ exitCode: 1, stdout: "", stderr: expect.stringContaining(message) });
});

test("a missing key is made once, for its owner alone, however many ask", async () => {
  const directory = path.join(scratchDirectory(), "state");
  const file = path.join(directory, "agent.key");

  const [first, second] = await Promise.all([readOrCreateKey(file), readOrCreateKey(file)]);

  expect(fingerprintOf(second)).toBe(fingerprintOf(first));
  expect(fs.readdirSync(directory)).toEqual(["agent.key", "agent.pub.pem"]);
  expect(fs.readFileSync(path.join(directory, "agent.pub.pem"), "utf8")).toBe(publicPem(first));
  expect(fs.statSync(file).mode & 0o777).toBe(0o600);
});

test("an unusable key is refused with the reason", async () => {
  const edwards = generateKeyPairSync("ed25519").privateKey.export({ type: "pkcs8", format: "pem" });
  const directory = scratchDirectory({ public: publicPem(rsa), edwards });

  await expect(readPrivateKey(path.join(directory, "public"))).rejects.toThrow("expected a private key");
  await expect(readPrivateKey(path.join(directory, "edwards"))).rejects.toThrow("RSA or ECDSA key, not ed25519");
  await expect(readPrivateKey(path.join(directory, "none"))).rejects.toThrow("brep agent key");
});
