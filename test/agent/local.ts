import { generateKeyPairSync } from "node:crypto";
import fs from "node:fs";
import path from "node:path";
import { execa } from "execa";
import { publicPem } from "../../src/agent/signing/keys.js";
import { brep } from "../support/brep.js";
import { scratchDirectory } from "../support/scratch.js";
import { SCRIPT_RECIPE } from "./packages.js";

/** Made once, since making a key takes longer than most builds here. */
export const KEY = generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey;

/** A directory with an agent's state and key, the script recipe and `files`. */
export function agentHome(files = {}) {
  const directory = scratchDirectory({
    "state/agent/agent.key": KEY.export({ type: "pkcs8", format: "pem" }),
    "keys/agent.pem": publicPem(KEY),
    "script.toml": SCRIPT_RECIPE,
    ...files,
  });
  const at = (...names) => path.join(directory, ...names);
  return {
    at,
    read: (...names) => fs.readFileSync(at(...names), "utf8"),
    /** Resolves to the checked provenance. */
    async verify(archive) {
      const { stdout, stderr, failed } = await brep(["verify", archive, "--key", at("keys"), "--json"]);
      if (failed) throw new Error(stderr);
      return JSON.parse(stdout).predicate;
    },
    /** Unpacks an artifact, and resolves to what one of its programs prints. */
    async runFrom(archive, program) {
      const prefix = fs.mkdtempSync(at("unpacked-"));
      await execa("tar", ["-xf", archive, "-C", prefix, "--strip-components=1"]);
      return (await execa(path.join(prefix, program))).stdout;
    },
  };
}
