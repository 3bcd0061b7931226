import { type Request, type Response, Router } from "express";
import { Refusal } from "../platform/errors/refusal.js";
import { exchangeOf } from "../platform/http/exchange.js";
import { send, TEXT_TYPE } from "../platform/http/reply.js";
import { APT_PATH, type AptAddress, INDEX_FILE, isPlainName, KEY_FILE } from "../repository/bindist/apt/address.js";
import { findPackage } from "../repository/bindist/apt/packages.js";
import { AptRepositories } from "../repository/bindist/apt/repositories.js";
import { sendFile } from "../repository/serve.js";
import type { Site } from "../site/site.js";
import { goneCheckOf } from "./binaries-owner.js";

const REPOSITORY = `/${APT_PATH}:osRelease/:configuration`;
const GZIP_TYPE = "application/gzip";

const notFound = (): Refusal => new Refusal(404, "not found");
const noRepository = (): Refusal =>
  new Refusal(404, "no Debian packages have been uploaded for this OS release and configuration");

/** Returns a parameter of the route. It becomes part of a file's path, so any but a plain name is refused. */
function segment({ params }: Request, name: string): string {
  const value = String(params[name]);
  if (!isPlainName(value) || value.length > 255) throw notFound();
  return value;
}

function addressOf(request: Request, response: Response): AptAddress {
  const { tenant } = exchangeOf(response);
  if (tenant !== "" && !isPlainName(tenant)) throw notFound();
  return { tenant, osRelease: segment(request, "osRelease"), configuration: segment(request, "configuration") };
}

/** Serves the Debian packages under `root` as apt repositories. `caching` is the replies' `Cache-Control`. */
export function aptRouter(site: Site, root: string, caching: string): Router {
  const closing = new AbortController();
  site.onClose(() => closing.abort());
  const repositories = new AptRepositories({
    root,
    stateDirectory: site.config["state-dir"],
    isGone: goneCheckOf(site),
    log: site.log,
    signal: closing.signal,
  });

  return Router({ caseSensitive: true })
    .use(`/${APT_PATH}`, (_, response, next) => {
      response.setHeader("Cache-Control", caching);
      next();
    })
    .get(`/${APT_PATH}${KEY_FILE}`, async (_, response) => {
      const exchange = exchangeOf(response);
      send(exchange, 200, TEXT_TYPE, await repositories.signer.publicKey(exchange.tenant));
    })
    .get(`${REPOSITORY}/InRelease`, async (request, response) => {
      const release = await repositories.release(addressOf(request, response));
      if (release === undefined) throw noRepository();
      send(exchangeOf(response), 200, TEXT_TYPE, release);
    })
    .get(`${REPOSITORY}/${INDEX_FILE}`, async (request, response) => {
      const address = addressOf(request, response);
      const index = await repositories.currentIndex(address);
      const file = index && repositories.indexes.fileOf(address, index.compressed.sha256sum);
      if (!file || !(await sendFile(request, response, file, GZIP_TYPE))) throw noRepository();
    })
    .get(`${REPOSITORY}/by-hash/SHA256/:hash`, async (request, response) => {
      const file = repositories.indexes.fileOf(addressOf(request, response), segment(request, "hash"));
      if (!(await sendFile(request, response, file, GZIP_TYPE))) throw notFound();
    })
    .get(`${REPOSITORY}/pool/:project/:name/:version/:hash.deb`, async (request, response) => {
      const part = (name: string): string => segment(request, name);
      const owner = { project: part("project"), name: part("name"), version: part("version") };
      const file = await findPackage(root, addressOf(request, response), owner, part("hash"));
      if (!file || !(await sendFile(request, response, file, "application/octet-stream"))) throw notFound();
    })
    .get(`/${APT_PATH}{*rest}`, () => {
      throw notFound();
    });
}
