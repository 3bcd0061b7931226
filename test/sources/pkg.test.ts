import { generateKeyPairSync, X509Certificate } from "node:crypto";
import fs from "node:fs";
import path from "node:path";
import { execa } from "execa";
import { expect, test } from "vitest";
import { parseLocation } from "../../src/build2/location.js";
import { serve } from "../platform/net/serve.js";
import { needs } from "../support/needs.js";
import { scratchDirectory, writeFiles } from "../support/scratch.js";
import { sendStatic } from "./git-server.js";
import { pkgFiles } from "./pkg-repository.js";
import { fetcherFor, fetchPackage, labels, open } from "./support.js";

async function pkgServer(files = {}, onRequest = (_request) => {}) {
  const root = scratchDirectory(files);
  const server = await serve((request, response) => {
    onRequest(request);
    sendStatic(root, request, response);
  });
  return { ...server, root, location: `${server.url}/1` };
}

async function credentialsFor(name) {
  const cwd = scratchDirectory();
  const subject = `/O=Example/CN=name:${name}/emailAddress=pkg@example.org`;
  const args = ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-keyout", "key.pem", "-subj", subject];
  const { stdout: certificate } = await execa("openssl", args, { cwd });
  return { certificate, key: fs.readFileSync(path.join(cwd, "key.pem"), "utf8") };
}

test("lists packages and links, and unpacks an archive", async () => {
  const server = await pkgServer(await pkgFiles(["hello/1.0.0+1", "libhello/2.0.0"]));
  const repository = await open(server, `${server.location}?key=1`);
  expect(labels(repository)).toEqual(["hello/1.0.0+1", "libhello/2.0.0"]);
  expect(repository.links).toMatchObject([{ role: "complement", location: { path: "1/stable" } }]);

  const directory = await fetchPackage(repository.packages[0]);
  expect(fs.readFileSync(path.join(directory, "manifest"), "utf8")).toContain("name: hello\n");
  expect(server.requests.at(-1).url).toBe("/1/hello/hello-1.0.0+1.tar.gz?key=1");
});

test("unpacks nothing of an archive with another checksum", async () => {
  const server = await pkgServer({ ...(await pkgFiles(["hello/1.0.0"])), "1/hello/hello-1.0.0.tar.gz": "other" });
  const { packages } = await open(server, server.location);
  const directory = scratchDirectory();
  await expect(packages[0].fetchInto(directory)).rejects.toThrow("does not have the checksum that the index states");
  expect(fs.readdirSync(directory)).toEqual([]);
});

test("reads again when the files change between two requests", async () => {
  const files = await pkgFiles(["hello/1.0.0"]);
  const server = await pkgServer({ ...files, "1/repositories.manifest": ": 1\n" }, ({ url }) => {
    if (url === "/1/packages.manifest") writeFiles(server.root, files);
  });
  expect(labels(await open(server, server.location))).toEqual(["hello/1.0.0"]);
  expect(server.requests).toHaveLength(4);
});

test.for([
  [{ "1/repositories.manifest": ": 1\n" }, "packages.manifest was not made for this repositories.manifest"],
  [{ "1/repositories.manifest": "<!doctype html>" }, "repositories.manifest:1:11: ':' expected after name"],
  [{ "1/packages.manifest": ": 1\n" }, "packages.manifest:2:1: no sha256sum specified"],
  [{ "1/packages.manifest": "#".repeat(200_000) }, "it is larger than"],
])("names a fault: $1", async ([changes, message]) => {
  const server = await pkgServer({ ...(await pkgFiles(["hello/1.0.0"])), ...changes });
  await expect(open(server, server.location, { maxBytes: 100_000 })).rejects.toThrow(message);
});

test("follows no redirect off the allow-list", async () => {
  const server = await pkgServer(await pkgFiles(["hello/1.0.0"]));
  const old = await serve((request, response) => response.writeHead(302, { location: server.url + request.url }).end());
  await expect(open(old, `${old.url}/1`)).rejects.toThrow("is not on the allow-list");
  expect(server.requests).toEqual([]);
});

test("reads a local repository only if it is listed", async () => {
  const root = scratchDirectory(await pkgFiles(["hello/1.0.0"]));
  await expect(fetcherFor("*").open(parseLocation(`${root}/1`))).rejects.toThrow("is not on the allow-list");
  expect(labels(await fetcherFor(`file://${root}`).open(parseLocation(`${root}/1`)))).toEqual(["hello/1.0.0"]);
});

test("checks the signature, the certificate's name and the trust", async (context) => {
  needs(context, "openssl");
  const server = await pkgServer();
  const credentials = await credentialsFor(server.host);
  const { fingerprint256 } = new X509Certificate(credentials.certificate);
  const openWith = async (signing, trust) => {
    writeFiles(server.root, await pkgFiles(["hello/1.0.0"], signing));
    return fetcherFor(server.host).open(parseLocation(server.location), { trust });
  };

  expect((await openWith(credentials, undefined)).fingerprint).toBe(fingerprint256);
  expect(labels(await openWith(credentials, [fingerprint256.toLowerCase()]))).toEqual(["hello/1.0.0"]);
  await expect(openWith(credentials, [])).rejects.toThrow("which is not trusted");
  await expect(openWith({}, [fingerprint256])).rejects.toThrow("should be signed, but is not");
  const { privateKey } = generateKeyPairSync("rsa", { modulusLength: 2048 });
  await expect(openWith({ ...credentials, key: privateKey }, undefined)).rejects.toThrow("was not made with");
  await expect(openWith(await credentialsFor("example.org"), undefined)).rejects.toThrow("does not cover");
});
