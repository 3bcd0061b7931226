/** An answer that covers fewer builds than this is cheap to compute, and is not cached. */
const LARGE = 20_000;
/** An answer is cached this long for each build in it, so recomputing it takes under a tenth of the server's time. */
const MILLISECONDS_A_BUILD = 0.05;
const MAX_ANSWERS = 100;

/** Briefly caches answers that count many builds, because counting is slow and open pages poll for them. */
export class LargeAnswerCache<Answer extends { readonly total: number }> {
  private readonly answers = new Map<string, { readonly answer: Answer; readonly until: number }>();
  /** The last request for each question that is still being answered. */
  private readonly pending = new Map<string, Promise<unknown>>();

  /** Requests with the same question take turns, so that a large answer is computed once for all of them. */
  get(question: unknown, compute: () => Promise<Answer>): Promise<Answer> {
    const key = JSON.stringify(question);
    const answer = Promise.resolve(this.pending.get(key)).then(() => this.answer(key, compute));
    const ended = Promise.allSettled([answer]).then(() => {
      if (this.pending.get(key) === ended) this.pending.delete(key);
    });
    this.pending.set(key, ended);
    return answer;
  }

  private async answer(key: string, compute: () => Promise<Answer>): Promise<Answer> {
    const known = this.answers.get(key);
    if (known && performance.now() < known.until) return known.answer;

    const answer = await compute();
    if (answer.total < LARGE) return answer;
    if (this.answers.size >= MAX_ANSWERS) this.answers.clear();
    this.answers.set(key, { answer, until: performance.now() + answer.total * MILLISECONDS_A_BUILD });
    return answer;
  }
}
