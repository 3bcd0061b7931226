// Installs the package outside the checkout, from `npm pack` and from a git URL, and publishes through each copy.
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import fs from "node:fs";
import os from "node:os";
import path from "node:path";
import { pathToFileURL } from "node:url";
import { execa } from "execa";

const project = path.resolve(import.meta.dirname, "..");
const scratch = fs.mkdtempSync(path.join(os.tmpdir(), "brep-installed-"));
const run = (cwd, program, ...args) => execa(program, args, { cwd });

async function packageArchive() {
  fs.mkdirSync(path.join(scratch, "libtrial-1.0.0/build"), { recursive: true });
  fs.writeFileSync(path.join(scratch, "libtrial-1.0.0/build/bootstrap.build"), "project = libtrial\n");
  const manifest = ": 1\nname: libtrial\nversion: 1.0.0\nsummary: a trial\nlicense: MIT\n";
  fs.writeFileSync(path.join(scratch, "libtrial-1.0.0/manifest"), manifest);
  await run(scratch, "tar", "czf", "libtrial-1.0.0.tar.gz", "libtrial-1.0.0");
  return fs.readFileSync(path.join(scratch, "libtrial-1.0.0.tar.gz"));
}

function urlOf(server) {
  return new Promise((resolve, reject) => {
    let log = "";
    server.stderr.on("data", (text) => {
      log += text;
      const url = /listening on (\S+)/.exec(log)?.[1];
      if (url) resolve(url);
    });
    server.on("close", () => reject(new Error(`the server did not start: ${log}`)));
  });
}

async function tryInstalled(source, archive) {
  const home = fs.mkdtempSync(path.join(scratch, "home-"));
  fs.writeFileSync(path.join(home, "package.json"), "{}");
  await run(home, "npm", "install", "--no-audit", "--no-fund", source);
  const brep = path.join(home, "node_modules/.bin/brep");
  await run(home, brep, "init", "site");
  await run(home, "node", "--input-type=module", "-e", 'import { runHandler } from "brep-ts";');

  const server = execa(brep, ["serve", "--config", "site/brep.conf", "--listen", "127.0.0.1:0"], {
    cwd: home,
    reject: false,
  });
  try {
    const url = await urlOf(server);
    const body = new FormData();
    body.append("archive", new File([archive], "libtrial-1.0.0.tar.gz"));
    body.append("sha256sum", createHash("sha256").update(archive).digest("hex"));
    assert.match(await (await fetch(`${url}?submit`, { method: "POST", body })).text(), /^status: 200$/m);
    assert.match(await (await fetch(`${url}1/packages.manifest`)).text(), /^name: libtrial$/m);
    const page = await (await fetch(`${url}libtrial`)).text();
    assert.equal((await fetch(new URL(/href="([^"]+\.css[^"]*)"/.exec(page)[1], url))).status, 200);
  } finally {
    server.kill();
  }
  assert.equal((await server).exitCode, 0);
  console.log(`ok ${source.startsWith("git+") ? "git URL" : "tarball"}`);
}

try {
  const archive = await packageArchive();
  await run(project, "npm", "pack", "--pack-destination", scratch);
  const tarball = fs.readdirSync(scratch).find((name) => name.endsWith(".tgz"));
  await tryInstalled(path.join(scratch, tarball), archive);
  await tryInstalled(`git+${pathToFileURL(project)}`, archive);
} finally {
  fs.rmSync(scratch, { recursive: true, force: true });
}
