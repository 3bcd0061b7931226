import { generateKeyPairSync } from "node:crypto";
import { expect, test } from "vitest";
import { parseSignature } from "../../src/build2/protocol/challenge.js";
import { parseSession } from "../../src/build2/protocol/session.js";
import { loadAgentKeys } from "../../src/builds/agent-keys.js";
import { authenticateSession, openSession } from "../../src/builds/sessions.js";
import { agentKey } from "../support/agent-key.js";
import { testOnBothDatabases } from "../support/databases.js";
import { needs } from "../support/needs.js";
import { scratchDirectory } from "../support/scratch.js";

const BUILD = {
  tenant: "",
  name: "libtide",
  version: "1.2.0+1",
  target: "x86_64-linux-gnu",
  targetConfig: "linux-gcc",
  packageConfig: "default",
  toolchainName: "public",
  toolchainVersion: "0.17.0",
  project: "tide",
  repositoryName: "pkg:example.org/stable",
  machineName: "linux-gcc_12",
  machineSummary: "GCC 12",
};
const KEY = "/libtide/1.2.0+1/x86_64-linux-gnu/linux-gcc/default/public/0.17.0";

test.for([
  ["nonsense", "no package name"],
  ["/libtide", "no package version"],
  [KEY, "no timestamp"],
  [`other${KEY}/1`, "tenant mismatch"],
  [`${KEY.replace("default", "")}/1`, "empty package configuration name"],
  [`${KEY.replace("libtide", "x")}/1`, "invalid package name: a name has at least two characters"],
  [`${KEY.replace("1.2.0", "1..0")}/1`, "invalid package version: expected one such as 1.2.3"],
  [`${KEY}/`, "invalid timestamp: not a number"],
  [`${KEY}/12x`, "invalid timestamp: trailing junk"],
  [`${KEY}/12/3`, "invalid timestamp: trailing junk"],
  [`${KEY}/${"9".repeat(20)}`, "invalid timestamp: out of range"],
])("the session %j is refused: %s", ([text, why]) => {
  expect(() => parseSession(text, "")).toThrow(
    expect.objectContaining({ status: 400, message: `invalid session: ${why}` }),
  );
});

test.for(["", "abc", "ab=c", "!!!!"])("the signature %j is refused", (text) => {
  expect(() => parseSignature(text)).toThrow("invalid challenge");
});

testOnBothDatabases("opening a build again ends its earlier session", async ({ open }) => {
  const database = await open();
  const find = ({ session }) => authenticateSession(database, undefined, parseSession(session, ""), undefined);

  const first = await openSession(database, BUILD, undefined);
  expect(first).toMatchObject({ session: expect.stringMatching(/\/0\.17\.0\/\d{19}$/), challenge: undefined });
  expect(await find(first)).toMatchObject(BUILD);

  const second = await openSession(database, { ...BUILD, machineName: "other" }, undefined);
  await expect(find(first)).rejects.toMatchObject({ status: 410 });
  expect(await find(second)).toMatchObject({ machineName: "other" });
});

testOnBothDatabases("only the agent's signature of the session's challenge passes", async ({ open, context }) => {
  needs(context, "openssl");
  const [database, agent, stranger] = [await open(), agentKey(), agentKey()];
  const keys = await loadAgentKeys(agent.directory);
  const { session, challenge } = await openSession(database, BUILD, agent);
  const check = (signature, trusted = keys) =>
    authenticateSession(database, trusted, parseSession(session, ""), signature && parseSignature(signature));

  expect(await check(agent.sign(challenge))).toMatchObject(BUILD);
  for (const wrong of [undefined, "AAAA", stranger.sign(challenge), agent.sign("0".repeat(64))]) {
    await expect(check(wrong)).rejects.toMatchObject({ status: 403 });
  }
  await expect(check(agent.sign(challenge), new Map())).rejects.toThrow("no longer accepted");
});

test("a key file that cannot serve is named", async () => {
  const { publicKey, privateKey } = generateKeyPairSync("ed25519");
  const load = (content) => loadAgentKeys(scratchDirectory({ "a.pem": content, README: "ignored" }));

  await expect(load("junk")).rejects.toThrow(/a\.pem: not a public key/);
  await expect(load(publicKey.export({ type: "spki", format: "pem" }))).rejects.toThrow("agents sign with RSA");
  await expect(load(privateKey.export({ type: "pkcs8", format: "pem" }))).rejects.toThrow("this is a private key");
});
