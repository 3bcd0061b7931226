import path from "node:path";
import { fileURLToPath } from "node:url";
import express, { type Router } from "express";

const OPTIONS = { index: false, redirect: false };

/** Serves `/@/`. Browsers check each file's ETag before they reuse it, so an upgrade shows at once. */
export function assetRouter(): Router {
  const hashes = path.dirname(fileURLToPath(import.meta.resolve("@noble/hashes/sha2.js")));
  return express
    .Router()
    .use("/hashes", express.static(hashes, OPTIONS))
    .use(express.static(fileURLToPath(new URL("../../assets", import.meta.url)), OPTIONS));
}
