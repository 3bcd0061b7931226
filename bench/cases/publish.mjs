// Publishing into a repository of 10,000 package versions (2,500 packages; an index of about 14 MB), unsigned and
// signed. Ours runs from the first byte of the request to the reply, which comes once the package is durable and can
// be fetched. The reference hashes that same index, writes it to a new file and flushes it. The two take turns, and
// the figures are medians. Then 16 packages are submitted at once, and the generations written are counted.
import fs from "node:fs";
import path from "node:path";
import { oneByOne } from "../support/publishing.mjs";
import { createSite, nameOf, startServer, submissionOf } from "../support/repository.mjs";

const AT_ONCE = 16;

async function atOnce(server, layout) {
  const generation = () => Number.parseInt(fs.readlinkSync(layout.current), 10);
  const submissions = await Promise.all(Array.from({ length: AT_ONCE }, (_, n) => submissionOf(nameOf(n), "3.0.0")));
  const before = generation();
  await Promise.all(submissions.map((submission) => server.request("?submit", submission)));
  const ours = generation() - before;
  const work = `${AT_ONCE} publishes at once`;
  return {
    work,
    ours,
    reference: AT_ONCE,
    unit: "index writes",
    ratio: ours / AT_ONCE,
    target: "shared",
    met: ours <= AT_ONCE / 2,
  };
}

export default async function ({ scratch, quick }) {
  const rows = [];
  for (const kind of ["unsigned", "signed"]) {
    const directory = path.join(scratch, kind);
    const { config, layout } = await createSite(directory, {
      packages: 2500,
      versions: 4,
      isSigned: kind === "signed",
    });
    const server = await startServer(config);
    try {
      const { ours, reference } = await oneByOne(server, directory, quick ? 9 : 41);
      const ratio = ours / reference;
      rows.push({
        work: `publish at 10,000 versions, ${kind}`,
        ours,
        reference,
        unit: "ms",
        ratio,
        target: "≤ 3 ×",
        met: ratio <= 3,
      });
      if (kind === "signed") rows.push(await atOnce(server, layout));
    } finally {
      await server.stop();
    }
  }
  return rows;
}
