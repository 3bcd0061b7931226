import { z } from "zod";
import { linesOf } from "../logs/lines.js";
import type { BuildFilter } from "../queries/types.js";
import { buildApiUrl, logUrl } from "../urls.js";
import { NotFound, type TenantClient } from "./api-client.js";
import type { FollowedBuild, OutputSource } from "./follow.js";
import type { ProgressSource } from "./verdict.js";

/** In the plain text of a tenant's log, the log itself follows the third empty line. */
const HEADER_PARAGRAPHS = 3;

const text = z.string();
const count = z.number();
const statusSchema = z.object({
  counts: z.object({
    queued: count,
    building: count,
    success: count,
    warning: count,
    error: count,
    abort: count,
    abnormal: count,
    canceled: count,
  }),
  notes: z.array(text),
});

const buildSchema = z.object({
  tenant: text,
  name: text,
  version: text,
  target: text,
  targetConfig: text,
  packageConfig: text,
  toolchain: z.object({ name: text, version: text }),
  status: text,
  result: z.object({ status: text, finished: text, operations: z.array(z.object({ name: text })) }).optional(),
});
const listSchema = z.object({ pages: count, items: z.array(buildSchema) });

const pieceSchema = z.object({ position: count, operation: text, step: text, line: count, text });
const liveSchema = z.object({ started: text, pieces: z.array(pieceSchema), more: z.boolean() });

export function progressOverHttp(client: TenantClient, filter: BuildFilter): ProgressSource {
  return () => client.json(client.apiUrl("status", filter), statusSchema, "the status of builds");
}

function followed({ toolchain, status, result, ...key }: z.infer<typeof buildSchema>): FollowedBuild {
  const build = { ...key, toolchainName: toolchain.name, toolchainVersion: toolchain.version };
  if (result?.status !== status) return build;
  return { ...build, result: { id: result.finished, status, operations: result.operations.map(({ name }) => name) } };
}

export function outputOverHttp(client: TenantClient, filter: BuildFilter): OutputSource {
  return {
    async builds() {
      const builds: FollowedBuild[] = [];
      for (let [page, pages] = [0, 1]; page < pages; page++) {
        const list = await client.json(client.apiUrl("builds", filter, page), listSchema, "a list of builds");
        builds.push(...list.items.map(followed));
        pages = list.pages;
      }
      return builds;
    },
    async live(build, after) {
      const url = new URL(`${buildApiUrl(client.site, build)}/live?after=${after}`);
      const output = await client.json(url, liveSchema, "a build's output").catch((error) => {
        if (!(error instanceof NotFound)) throw error;
      });
      return output ? { id: output.started, pieces: output.pieces, hasMore: output.more } : undefined;
    },
    async *log(build, operation) {
      let paragraphs = 0;
      for await (const lines of linesOf(await client.text(new URL(logUrl(client.site, build, operation))))) {
        yield lines.filter((line) => {
          if (paragraphs === HEADER_PARAGRAPHS) return true;
          if (line === "") paragraphs++;
          return false;
        });
      }
    },
  };
}
