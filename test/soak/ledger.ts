import fs from "node:fs";
import path from "node:path";
import { sha256 } from "../support/requests.js";

/**
 * What a site has acknowledged, in order. Each fact is one of:
 * - `{ url, sha256sum }`: the address serves these bytes;
 * - `{ url, includes }` and `{ url, excludes }`: it serves a text with, or without, this part;
 * - `{ file, sha256sum }`: the site has this file.
 * A fact with `of` holds only until someone begins to remove that package.
 */
export class Ledger {
  readonly facts = [];
  readonly counts = {};
  readonly removals = new Set();

  acknowledge(what, ...facts) {
    this.count(what);
    this.facts.push(...facts.map((fact) => ({ what, ...fact })));
  }

  count(what) {
    this.counts[what] = (this.counts[what] ?? 0) + 1;
  }

  /** Resolves to those of the first `length` facts that are not true of the site at `url` and in `directory`. */
  async broken(length, { url, directory }) {
    const answers = new Map();
    async function read(fact) {
      if (fact.file) return fs.promises.readFile(path.join(directory, fact.file)).catch(() => undefined);
      if (!answers.has(fact.url)) {
        const reply = await fetch(new URL(fact.url, url));
        const body = Buffer.from(await reply.arrayBuffer());
        answers.set(fact.url, reply.ok ? body : undefined);
      }
      return answers.get(fact.url);
    }
    const broken = [];
    for (const fact of this.facts.slice(0, length).filter(({ of }) => !this.removals.has(of))) {
      const content = await read(fact);
      if (!content || !holds(fact, content)) broken.push(fact);
    }
    return broken;
  }
}

function holds({ sha256sum, includes, excludes }, content) {
  if (sha256sum) return sha256(content) === sha256sum;
  return includes ? content.includes(includes) : !content.includes(excludes);
}
