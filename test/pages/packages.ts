import { createHash } from "node:crypto";
import { gzipSync } from "node:zlib";
import { expect } from "vitest";
import { serializeManifest } from "../../src/manifest/serialize.js";
import { tarOf } from "../repository/bindist/uploads.js";
import { SUBMIT } from "../support/site.js";

export const PUBLISHING = { ...SUBMIT, "submit-handler": "builtin:publish", "repository-dir": "repository" };

export const sha256 = (bytes) => createHash("sha256").update(bytes).digest("hex");

/** An array repeats its value. */
export function manifestText(name, version, values = {}) {
  const all = { name, version, summary: `The ${name} package`, license: "MIT", ...values };
  return serializeManifest(Object.entries(all).flatMap(([key, value]) => [value].flat().map((each) => [key, each])));
}

/** Publishes a package with these manifest values and files, and resolves to its archive. */
export async function publish(site, name, version, values = {}, { files = {}, fields = {}, headers = {} } = {}) {
  const all = {
    manifest: manifestText(name, version, values),
    "build/bootstrap.build": `project = ${name}\n`,
    ...files,
  };
  const entries = Object.entries(all).map(([file, text]) => [`${name}-${version}/${file}`, text]);
  const bytes = gzipSync(await tarOf(Object.fromEntries(entries)));
  const archive = new File([bytes], `${name}-${version}.tar.gz`);
  const reply = await site.post("?submit", { archive, sha256sum: sha256(bytes), ...fields }, headers);
  expect(reply.status, reply.text).toBe(200);
  return bytes;
}

export async function createToken(site, scopes) {
  return (await site.brep("token", "create", "ada", "--scope", scopes)).stdout.trim();
}

export const json = async (site, target) => (await site.fetch(target)).json();
