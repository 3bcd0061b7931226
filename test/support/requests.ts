import { createHash, randomBytes } from "node:crypto";
import { once } from "node:events";
import fs from "node:fs";
import net from "node:net";
import path from "node:path";
import { onTestFinished } from "vitest";

export const sha256 = (data) => createHash("sha256").update(data).digest("hex");

/** A valid submission of bytes that no other has. */
export function submission(name = "libwidget-2.1.0.tar.gz", content = randomBytes(700)) {
  const sha256sum = sha256(content);
  return { content, reference: sha256sum.slice(0, 12), fields: { archive: new File([content], name), sha256sum } };
}

export const FORM_TYPE = "multipart/form-data; boundary=cut-here";

/** A multipart body from `[disposition and further headers, content]`, for what `FormData` cannot express. */
export function rawForm(parts) {
  const pieces = parts.flatMap(([head, content]) => [
    `--cut-here\r\nContent-Disposition: form-data; ${head}\r\n\r\n`,
    content,
    "\r\n",
  ]);
  return Buffer.concat([...pieces, "--cut-here--\r\n"].map((piece) => Buffer.from(piece)));
}

export const rawSubmission = (content, more = []) =>
  rawForm([
    ['name="sha256sum"', sha256(content)],
    ...more,
    ['name="archive"; filename="libraw-1.0.0.tar.gz"', content],
  ]);

/** Sends a request's head, and leaves the body to the test. `received` is all that has come back. */
export async function openRequest(server, target, headers, method = "POST") {
  const socket = net.connect(server.port, "127.0.0.1").on("error", () => undefined);
  onTestFinished(() => void socket.destroy());
  await once(socket, "connect");
  const lines = Object.entries({ host: "localhost", "content-type": FORM_TYPE, ...headers }).map(
    ([name, value]) => `${name}: ${value}\r\n`,
  );
  socket.write(`${method} ${target} HTTP/1.1\r\n${lines.join("")}\r\n`);
  const exchange = { socket, received: "" };
  socket.on("data", (chunk) => {
    exchange.received += chunk;
  });
  return exchange;
}

/** Every file under the site's request directories, hidden ones included, and every staging directory. */
export function traces(site) {
  const walk = (directory) => {
    try {
      return fs.readdirSync(directory, { withFileTypes: true }).flatMap((entry) => {
        const full = path.join(directory, entry.name);
        const isScaffold = entry.isDirectory() && /^\.(tmp|brep-)|_\.lock$/.test(entry.name);
        return [
          ...(isScaffold ? [] : [path.relative(site.directory, full)]),
          ...(entry.isDirectory() ? walk(full) : []),
        ];
      });
    } catch (error) {
      if (error.code === "ENOENT") return [];
      throw error;
    }
  };
  return ["submit-data", "submit-temp", "ci-data", "upload-data"].flatMap((name) => walk(site.path(name))).sort();
}

/** A handler that runs the shell code in the request's `script` parameter, with `$dir` and `reply STATUS MESSAGE`. */
export const SCRIPTED_HANDLER = `#!/bin/sh
for dir; do :; done
reply() { printf ': 1\\nstatus: %s\\nmessage: %s\\n' "$1" "$2"; }
hold() { echo $$ >"$SITE/held"; echo holding >&2; while [ ! -e "$SITE/release" ] && [ -d "$SITE" ]; do sleep 0.05; done; }
script=$(sed -n 's/^script: //p' "$dir/request.manifest")
eval "\${script:-reply 200 handled}"
`;

export function isRunning(pid) {
  try {
    return !fs.readFileSync(`/proc/${pid}/stat`, "utf8").includes(") Z ");
  } catch {
    return false;
  }
}
