import { execFileSync } from "node:child_process";
import { createHash, generateKeyPairSync } from "node:crypto";
import path from "node:path";
import { scratchDirectory } from "./scratch.js";

/** An agent's key that signs as bbot does, with the `openssl` command. `directory` suits `build-bot-agent-keys`. */
export function agentKey() {
  const { publicKey, privateKey } = generateKeyPairSync("rsa", { modulusLength: 2048 });
  const pem = publicKey.export({ type: "spki", format: "pem" });
  const home = scratchDirectory({
    "public/agent.pem": pem,
    "private.pem": privateKey.export({ type: "pkcs8", format: "pem" }),
  });
  const openssl = (args, input) => execFileSync("openssl", args, { input, cwd: home });
  return {
    pem,
    directory: path.join(home, "public"),
    fingerprint: createHash("sha256")
      .update(openssl(["pkey", "-pubin", "-outform", "DER"], pem))
      .digest("hex"),
    signDigest: (text) => openssl(["dgst", "-sha256", "-sign", "private.pem"], text).toString("base64"),
    sign: (challenge) =>
      openssl(["pkeyutl", "-sign", "-inkey", "private.pem"], challenge)
        .toString("base64")
        .match(/.{1,76}/g)
        .join("\n"),
  };
}
