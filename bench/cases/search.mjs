// Searching 10,000 package versions beside searching 100, over HTTP, through the JSON route, where rendering hides
// least. Every version is a package of its own, which is the hardest case. Nothing caches results. The two servers
// take turns, and the figures are medians.
import assert from "node:assert/strict";
import path from "node:path";
import { createSite, median, nameOf, startServer, timed } from "../support/repository.mjs";

const QUERIES = { "one name": nameOf(42), "a word in every package": "library", "two common words": "c++ library" };

async function compare(servers, kind, query, rounds) {
  const target = `-/api/packages?q=${encodeURIComponent(query)}`;
  const times = servers.map(() => []);
  for (let round = 0; round < 2 * rounds; round++) {
    for (const [index, server] of servers.entries()) times[index].push(await timed(() => server.request(target)));
  }
  for (const server of servers) assert(JSON.parse(await server.request(target)).total > 0);
  const [reference, ours] = times.map((all) => median(all.slice(rounds)));
  const ratio = ours / reference;
  return {
    work: `search at 10,000 against 100: ${kind}`,
    ours,
    reference,
    unit: "ms",
    ratio,
    target: "≤ 3 ×",
    met: ratio <= 3,
  };
}

export default async function ({ scratch, quick }) {
  const servers = [];
  try {
    for (const packages of [100, 10_000]) {
      const { config } = await createSite(path.join(scratch, String(packages)), { packages, versions: 1 });
      servers.push(await startServer(config));
    }
    const rows = [];
    for (const [kind, query] of Object.entries(QUERIES))
      rows.push(await compare(servers, kind, query, quick ? 50 : 300));
    return rows;
  } finally {
    for (const server of servers) await server.stop();
  }
}
