import { createHash } from "node:crypto";
import { expect, test } from "vitest";
import { Log } from "../../src/platform/log/log.js";
import { Environments } from "../../src/sandbox/environments/environments.js";
import { tarOf } from "../platform/archive/fixtures.js";
import { serve } from "../platform/net/serve.js";
import { needs } from "../support/needs.js";
import { scratchDirectory } from "../support/scratch.js";
import { systemEntries } from "./root-file-system.js";

/** Stands for the system's own program, and records how it was called. */
const recorder = (name) => ({
  name: `bin/${name}`,
  mode: 0o755,
  content: `#!/bin/sh
    if [ "$1" = fetch ]; then echo "package $2" >"$2-1.apk"; else echo "${name} $*" >>/etc/calls; fi`,
});

/** Runs a script in a system with apk and BusyBox's account tools. Gives its lines of output and its errors. */
async function run(context, script, definition = {}) {
  needs(context, "bwrap");
  const archive = await tarOf([
    ...systemEntries(["sh", "cat", "mkdir", "mv", "sleep"]),
    ...["apk", "adduser", "addgroup", "abuild-fetch"].map(recorder),
    { name: "etc/calls", content: "" },
  ]);
  const directory = scratchDirectory({ archive });
  const environments = new Environments({ directory: `${directory}/store`, log: new Log(() => undefined) });
  await using lease = await environments.acquire({
    url: `${directory}/archive`,
    sha256: createHash("sha256").update(archive).digest("hex"),
    allow: { install: ["zlib*", "so:*"], users: ["www"], groups: ["www"] },
    ...definition,
  });
  const output = { stdout: "", stderr: "" };
  await lease.run(["sh", "-c", `${script}\ncat /etc/calls`], {
    onOutput: (chunk, stream) => (output[stream] += chunk),
  });
  return { lines: output.stdout.split("\n").slice(0, -1), errors: output.stderr };
}

/** The calls with which `abuild -r` installs and removes a package's dependencies. */
const DEPENDENCIES = `
  $SUDO_APK add --wait 30 --virtual .makedepends-a 'zlib-dev>=1.3' so:libz.so.1 '!old' --repository '/my packages/main' &&
  $SUDO_APK del --wait 30 .makedepends-a && echo done`;

test("abuild's variables install and remove dependencies, and add accounts", async (context) => {
  const script = `${DEPENDENCIES}
    $SUDO_APK add --wait 30 --virtual .makedepends-none && $SUDO_APK del .makedepends-none .other &&
    $SUDO_APK add --quiet --simulate -t .trial zlib && $SUDO_APK add zlib &&
    $ADDGROUP -S www && $ADDUSER -S -D -H -G www www && $ADDUSER -S -D -H www`;
  expect(await run(context, script)).toEqual({
    errors: "",
    lines: [
      "done",
      "apk add --virtual .makedepends-a zlib-dev>=1.3 so:libz.so.1",
      "apk del .makedepends-a",
      "apk add zlib",
      "addgroup -S www",
      "adduser -S -D -H -G www www",
      "adduser -S -D -H www",
    ],
  });
});

test("nothing is removed from a root file system that builds share", async (context) => {
  const { lines } = await run(context, DEPENDENCIES, { persist: true });
  expect(lines).toEqual(["done", "apk add zlib-dev>=1.3 so:libz.so.1"]);
});

test("sources and packages are fetched to where the caller wants them", async (context) => {
  const { url, host, requests } = await serve((request, response) => response.end(`source ${request.url}\n`));
  const script = `set -e; mkdir 'my files'
    $ABUILD_FETCH -d 'my files' ${url}/a.tar; abuild-fetch -d 'my files' b.tar::${url}/v1; abuild-fetch -d 'my files' ${url}/a.tar
    $APK_FETCH fetch -o 'my files' zlib; cat 'my files'/*; echo 'my files'/*
    $APK_FETCH fetch --stdout --repositories-file /tmp/list zlib-dev`;
  const { lines, errors } = await run(context, script, { allow: { install: ["zlib*"], fetch: [host] } });
  expect(lines, errors).toEqual([
    "source /a.tar",
    "source /v1",
    "package zlib",
    "my files/a.tar my files/b.tar my files/zlib-1.apk",
    "package zlib-dev",
  ]);
  expect(requests.map((request) => request.url)).toEqual(["/a.tar", "/v1"]);
});

test("the allow-lists apply, and other options are refused", async (context) => {
  const { url } = await serve((_, response) => response.end());
  const refused = {
    "$SUDO_APK add -t .a zlib sudo": "package sudo is not on the allow-list",
    "$SUDO_APK add --allow-untrusted zlib": "option --allow-untrusted is not allowed in a build",
    "$SUDO_APK add ./zlib.apk": 'invalid package name "./zlib.apk"',
    "$SUDO_APK add -t '.a;id' zlib": '".a;id" is not the name of a virtual package, such as .makedepends',
    "$SUDO_APK add zlib -t": "-t needs a value",
    "$SUDO_APK del musl": '"musl" is not the name of a virtual package, such as .makedepends',
    "$SUDO_APK upgrade": "a build may only use add, del and fetch",
    "$APK_FETCH fetch sudo": "package sudo is not on the allow-list",
    "$ADDUSER -u 0 www": "usage: [-SDH] [-G GROUP] USER",
    "$ADDUSER -G wheel www": "group wheel is not on the allow-list",
    "$ADDGROUP www wheel": "usage: [-S] GROUP",
    [`$ABUILD_FETCH -d . ${url}/a`]: `${url}/a is not on the allow-list`,
  };
  const script = Object.keys(refused).map((command) => `${command} && echo accepted`);
  const { lines, errors } = await run(context, `${script.join("\n")}\necho *`);
  expect(lines).toEqual(["*"]);
  expect(errors.match(/(?<=^[\w-]+: ).*/gm)).toEqual(Object.values(refused));
});
