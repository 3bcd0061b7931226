import { json } from "node:stream/consumers";
import { gitServer } from "./git-server.js";
import { sha256 } from "./pkg-repository.js";

export const LFS_ATTRIBUTES = { ".gitattributes": "*.bin filter=lfs diff=lfs merge=lfs -text\n" };
const MEDIA_TYPE = "application/vnd.git-lfs+json";

export const pointerTo = (content, size = Buffer.byteLength(content)) =>
  `version https://git-lfs.github.com/spec/v1\noid sha256:${sha256(content)}\nsize ${size}\n`;

/**
 * A git server with the LFS batch API. `store` adds an object and returns its pointer. `login` is the `USER:PASSWORD`
 * that every request needs, and `storage` the server that downloads are sent to. `renamed.git` redirects to `hello.git`.
 */
export async function lfsServer({ login = "", storage = undefined } = {}) {
  const objects = storage?.objects ?? new Map();
  const describe = ({ oid, size }) => {
    const download = { href: `${(storage ?? server).url}/objects/${oid}`, header: { "X-Ticket": oid } };
    return {
      oid,
      size,
      ...(objects.has(oid) ? { actions: { download } } : { error: { code: 404, message: "No such object" } }),
    };
  };
  const intercept = (request, response) => {
    const reply = (status, body) =>
      response.writeHead(status, { "content-type": MEDIA_TYPE, "www-authenticate": "Basic" }).end(JSON.stringify(body));
    const { url, headers } = request;
    if (login && headers.authorization !== `Basic ${btoa(login)}`) return reply(401, { message: "Credentials needed" });
    if (url.startsWith("/renamed.git/"))
      return response.writeHead(307, { location: server.url + url.replace("renamed", "hello") }).end();
    if (url === `/objects/${headers["x-ticket"]}`) return response.end(objects.get(headers["x-ticket"]));
    if (!url.endsWith("/objects/batch") || headers.accept !== MEDIA_TYPE) return false;
    return json(request).then((asked) =>
      asked.objects.length > 100 ? reply(413, {}) : reply(200, { objects: asked.objects.map(describe) }),
    );
  };
  const server = await gitServer({ intercept });
  return {
    ...server,
    objects,
    batches: () => server.requests.map(({ url }) => url).filter((url) => url.endsWith("/objects/batch")),
    store(content) {
      objects.set(sha256(content), content);
      return pointerTo(content);
    },
  };
}
