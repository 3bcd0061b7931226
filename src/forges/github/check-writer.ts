import { createHash } from "node:crypto";
import { messageOf } from "../../platform/errors/message.js";
import type { Log } from "../../platform/log/log.js";
import type { Report } from "../report.js";
import { type Annotation, annotationsOf, type Finding } from "./annotations.js";
import { ApiError, hasStatus, ifMissing } from "./api.js";
import type { RepositoryClient } from "./app.js";
import { type Check, summaryOf } from "./checks.js";

const PAGE_SIZE = 100;

/** The newest check run of one name on GitHub. */
export interface SentCheck {
  /** It is absent once the check run is completed. GitHub never reopens one, so a change then takes a new one. */
  readonly openId?: number | undefined;
  readonly digest?: string;
}

/** A rebuild can fail with another error, so the times of the explained results count too. */
const digestOf = ({ url, externalId, title, summary, progress, explained }: Check): string =>
  createHash("sha256")
    .update(
      JSON.stringify([url, externalId, title, progress ?? summary, explained.map(({ result }) => result?.finishedAt)]),
    )
    .digest("base64")
    .slice(0, 16);

/** Sends the checks of one report, and keeps `sent` up to date. */
export class CheckWriter {
  private files: Promise<string[]> | undefined;

  constructor(
    private readonly client: RepositoryClient,
    private readonly report: Report,
    readonly sent: Map<string, SentCheck>,
    private readonly log: Log,
  ) {}

  isCurrent(check: Check): boolean {
    return this.sent.get(check.name)?.digest === digestOf(check);
  }

  /** Learns which check runs are open, after a report that may have changed some without hearing back. */
  async recover(): Promise<void> {
    const { api, at } = this.client;
    const query = {
      ...at,
      ref: this.report.commit,
      app_id: Number(this.report.repository.account),
      per_page: PAGE_SIZE,
    };
    for (let page = 1, hasMore = true; hasMore; page++) {
      const { data } = await api("GET /repos/{owner}/{repo}/commits/{ref}/check-runs", { ...query, page });
      for (const { id, name, status } of data.check_runs) {
        const openId = status === "completed" ? undefined : Number(id);
        if (this.sent.get(name)?.openId !== openId) this.sent.set(name, { openId });
      }
      hasMore = data.check_runs.length === PAGE_SIZE;
    }
  }

  async write(check: Check): Promise<void> {
    const findings: Finding[] = [];
    for (const build of check.explained) {
      const problem = await this.report.problemOf(build);
      if (problem) findings.push({ build, problem });
    }
    const summary = summaryOf(check, findings, this.report);
    const annotations = findings.some(({ problem }) => problem.source)
      ? annotationsOf(findings, await this.listFiles())
      : [];
    const id = await this.send(check, summary, annotations).catch((error: unknown) => {
      // The verdict must arrive even if GitHub dislikes something that came from a log.
      if (!hasStatus(error, 422) || findings.length === 0) throw error;
      this.log.warning(`a check is sent without its first error: ${error.message}`);
      return this.send(check, summaryOf(check, [], this.report), []);
    });
    this.sent.set(check.name, { openId: check.status === "completed" ? undefined : id, digest: digestOf(check) });
  }

  private async send(check: Check, summary: string, annotations: Annotation[]): Promise<number> {
    const { api, at } = this.client;
    const { name, status, conclusion, title } = check;
    const output = { title, summary, ...(annotations.length > 0 && { annotations }) };
    const links = { details_url: check.url, external_id: check.externalId };
    const values = { ...at, ...links, name, status, ...(conclusion && { conclusion }), output };
    const check_run_id = this.sent.get(name)?.openId;
    const updated =
      check_run_id &&
      (await api("PATCH /repos/{owner}/{repo}/check-runs/{check_run_id}", { ...values, check_run_id }).catch(
        ifMissing,
      ));
    const reply =
      updated || (await api("POST /repos/{owner}/{repo}/check-runs", { ...values, head_sha: this.report.commit }));
    return Number(reply.data.id);
  }

  private listFiles(): Promise<string[]> {
    const { api, at } = this.client;
    const query = { ...at, tree_sha: this.report.commit, recursive: "1" };
    this.files ??= api("GET /repos/{owner}/{repo}/git/trees/{tree_sha}", query).then(
      ({ data }) => data.tree.flatMap(({ type, path }) => (type === "blob" && path) || []),
      (error: unknown) => {
        if (!(error instanceof ApiError)) throw error;
        this.log.warning(`errors are reported without annotations: ${messageOf(error)}`);
        return [];
      },
    );
    return this.files;
  }
}
